//! From the text that says where a node is to the node itself.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::{DirectoryNode, Node};

/// What a store's options mean to its nodes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    /// How long a node may stay silent before it counts as unavailable.
    pub timeout: Duration,
    /// Whether that holds for directories too, where it costs each change a hand-over to a thread.
    times_out_disks: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(30),
            times_out_disks: false,
        }
    }
}

impl Settings {
    /// The settings for a timeout that was asked for, which holds for directories too.
    pub fn with_timeout(timeout: Duration) -> Self {
        Self {
            timeout,
            times_out_disks: true,
        }
    }

    /// The node in the directory `path`.
    pub fn directory(self, path: &Path) -> DirectoryNode {
        if self.times_out_disks {
            DirectoryNode::with_timeout(path, self.timeout)
        } else {
            DirectoryNode::new(path)
        }
    }

    /// Runs `look` on the directory of a node, and fails with `TimedOut` if its disk hangs.
    pub fn look_at<T: Send + 'static>(self, path: &Path, look: fn(&Path) -> T) -> io::Result<T> {
        self.directory(path).look(look)
    }
}

/// A parsed node location. Parsing touches neither a disk nor a network.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Location {
    Directory(PathBuf),
    Url(String),
}

impl Location {
    /// Relative paths start at `base`, and `~` is the home directory.
    pub fn parse(text: &str, base: &Path) -> Result<Self, String> {
        if text.trim().is_empty() || text.contains('\0') {
            return Err(format!("{text:?} is not a node location"));
        }
        let is_scheme = |scheme: &str| scheme.bytes().all(|b| b.is_ascii_alphanumeric());
        if let Some((scheme, _)) = text.split_once("://")
            && is_scheme(scheme)
        {
            return Ok(Self::Url(text.trim_end_matches('/').to_owned()));
        }
        let path = match Path::new(text).strip_prefix("~") {
            Ok(below) => std::env::home_dir()
                .ok_or_else(|| format!("{text:?} needs a home directory; write the whole path"))?
                .join(below),
            Err(_) => base.join(text),
        };
        Ok(Self::Directory(path.components().collect()))
    }

    /// The node at this location. Nothing is reached until it is first used.
    pub fn node(&self, settings: Settings) -> Result<Arc<dyn Node>, String> {
        match self {
            Self::Directory(path) => Ok(Arc::new(settings.directory(path))),
            Self::Url(url) if url.starts_with("ssh://") => super::ssh::node(url, settings),
            #[cfg(feature = "s3")]
            Self::Url(url) if url.starts_with("s3://") => super::bucket::node(url, settings),
            #[cfg(not(feature = "s3"))]
            Self::Url(url) if url.starts_with("s3://") => {
                Err("this build of lrrc has no s3:// nodes; build it with `--features s3`".into())
            }
            Self::Url(url) => {
                let (scheme, _) = url.split_once("://").unwrap_or_default();
                Err(format!(
                    "{scheme}:// is not a kind of node; use a directory, ssh:// or s3://"
                ))
            }
        }
    }
}

/// The node at `location`, for tests of one kind of node. No part of the stable interface.
///
/// # Errors
///
/// If `location` is not that of a node.
pub fn node_for_tests(location: &str, timeout: Duration) -> Result<Arc<dyn Node>, String> {
    Location::parse(location, Path::new("."))?.node(Settings::with_timeout(timeout))
}
