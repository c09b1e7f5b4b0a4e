//! What `encode` is to read, checked before any store is made or changed.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use lrrc::{Name, TreeOptions};

use super::trouble::LeftOut;
use crate::args::Encode;
use crate::context::is_store;
use crate::exit::{Failure, Result};
use crate::text::quote;

pub struct Input<'a> {
    pub name: Vec<u8>,
    pub path: &'a Path,
    pub kind: Kind,
}

pub enum Kind {
    File,
    Directory,
    /// Standard input, a pipe or a device.
    Stream(File),
}

/// The inputs, and the files among several that exist but cannot be opened.
pub fn check<'a>(
    args: &'a Encode,
    options: &TreeOptions,
) -> Result<(Vec<Input<'a>>, Vec<LeftOut>)> {
    check_order(args)?;
    if args.name.is_some() && args.paths.len() > 1 {
        return Err(Failure::usage(format!(
            "--name names one PATH, and {} are given; encode them one at a time",
            args.paths.len()
        )));
    }
    let mut inputs = Vec::new();
    let mut unreadable = Vec::new();
    let mut taken = HashMap::new();
    for path in &args.paths {
        let failed = || Failure::io(format!("read {}", quote(path)));
        let found = (!is_standard_input(path)).then(|| fs::metadata(path));
        let found = found.transpose().map_err(failed())?;
        let name = name_of(args, path)?;
        if let Some(other) = taken.insert(name.clone(), path) {
            return Err(Failure::usage(format!(
                "{} and {} would have one name in the store; encode one of them alone, with --name",
                quote(other),
                quote(path)
            )));
        }
        let opened = match found {
            None => (io::stdin().as_fd().try_clone_to_owned()).map(|fd| Kind::Stream(fd.into())),
            Some(found) if found.is_dir() => fs::read_dir(path).map(|_| Kind::Directory),
            Some(found) if found.is_file() => File::open(path).map(|_| Kind::File),
            Some(_) => File::open(path).map(Kind::Stream),
        };
        match opened {
            Ok(kind) => inputs.push(Input { name, path, kind }),
            Err(cause) => unreadable.push(LeftOut {
                name,
                failure: failed()(cause),
            }),
        }
    }
    if inputs.is_empty() && !unreadable.is_empty() {
        return Err(unreadable.swap_remove(0).failure);
    }
    check_apart(&inputs, &[&args.store], options)?;
    Ok((inputs, unreadable))
}

/// Refuses a directory that holds one of the store's `directories`, unless that is excluded.
pub fn check_apart(inputs: &[Input], directories: &[&Path], options: &TreeOptions) -> Result<()> {
    let trees = inputs
        .iter()
        .filter(|input| matches!(input.kind, Kind::Directory));
    for tree in trees {
        let root = resolve(tree.path);
        let is_read = |own: &&&Path| {
            resolve(own)
                .strip_prefix(&root)
                .is_ok_and(|inside| !options.excludes_directory(inside))
        };
        if let Some(own) = directories.iter().find(is_read) {
            let own = quote(own);
            let tree = quote(tree.path);
            return Err(Failure::usage(format!(
                "{own} is inside {tree}, so the store would be encoded into itself; \
                 keep the store and its nodes outside {tree}, or leave them out with --exclude"
            )));
        }
    }
    Ok(())
}

/// The real path of something that may not exist yet.
pub fn resolve(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let real = path.ancestors().find_map(|part| {
        let rest = path.strip_prefix(part).ok()?;
        Some(part.canonicalize().ok()?.join(rest))
    });
    real.unwrap_or(path)
}

/// Refuses `encode PATH... STORE`.
fn check_order(args: &Encode) -> Result<()> {
    let store = &args.store;
    let Some((last, others)) = args.paths.split_last() else {
        return Ok(());
    };
    let is_content = match fs::read_dir(store) {
        Ok(mut entries) => !is_store(store) && entries.next().is_some(),
        Err(error) => {
            (error.kind() == ErrorKind::NotADirectory && store.exists()) || is_standard_input(store)
        }
    };
    let could_be_store = is_store(last) || !(last.exists() || is_standard_input(last));
    if !(is_content && could_be_store) {
        return Ok(());
    }
    let reordered = [last, store].into_iter().chain(others.iter().take(2));
    let paths = Vec::from_iter(reordered.map(quote));
    let more = if others.len() > 2 { " ..." } else { "" };
    let absent = if last.exists() {
        String::new()
    } else {
        format!(", and {} does not exist", quote(last))
    };
    Err(Failure::usage(format!(
        "{} is not a store{absent}; the store comes first: `lrrc encode {}{more}`",
        quote(store),
        paths.join(" ")
    )))
}

fn name_of(args: &Encode, path: &Path) -> Result<Vec<u8>> {
    let name = match (&args.name, path.file_name()) {
        (Some(name), _) => Some(name.clone()),
        (None, _) if is_standard_input(path) => {
            return Err(Failure::usage(format!(
                "standard input needs a name: `lrrc encode {} - --name NAME`",
                quote(&args.store)
            )));
        }
        (None, Some(name)) => Some(name.to_owned()),
        (None, None) => resolve(path).file_name().map(ToOwned::to_owned),
    };
    let name = name.ok_or_else(|| {
        Failure::usage(format!(
            "{} has no base name; give one with --name",
            quote(path)
        ))
    })?;
    match name.len() {
        1..=Name::MAX_BYTES => Ok(name.as_bytes().to_vec()),
        size => Err(Failure::usage(format!(
            "a name has 1 to {} bytes, not {size}; give another with --name",
            Name::MAX_BYTES
        ))),
    }
}

fn is_standard_input(path: &Path) -> bool {
    path.as_os_str() == "-"
}
