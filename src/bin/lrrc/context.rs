//! What the options for every command come to, and opening stores with them.

use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::{Arc, Mutex};

use lrrc::code::Kernel;
use lrrc::{Error, Layout, NodeId, Store, StoreOptions};

use crate::args::Global;
use crate::console::Console;
use crate::exit::{Exit, Failure, Result};
use crate::text::quote;
use crate::{log, process};

pub struct Context {
    pub console: Arc<Console>,
    pub options: StoreOptions,
    pub kernel: Kernel,
    pub sync: bool,
    /// Whether `--threads` has started the pool. If not, the library does so when it needs one.
    pub has_pool: bool,
    /// Every store opened so far, for what it may have to tell.
    stores: Mutex<Vec<Store>>,
}

impl Context {
    pub fn new(global: &Global, console: Arc<Console>) -> Result<Self> {
        let kernel = Kernel::from_env().map_err(|error| {
            Failure::new(Exit::Usage, "kernel", format!("LRRC_KERNEL: {error}"))
        })?;
        log::start(&console)?;
        process::raise_open_file_limit();
        process::widen_pipes();
        process::watch_signals(Arc::clone(&console))
            .map_err(Failure::io("start the thread that watches for Ctrl-C"))?;
        if !global.no_mmap {
            // Without its handler the library uses plain reads, which are only slower.
            let _ = lrrc::allow_memory_maps();
        }
        if let Some(threads) = global.threads {
            process::start_pool(Some(threads.into()))?;
        }
        let options = StoreOptions::new()
            .sync(!global.no_sync)
            .mmap(!global.no_mmap)
            .timeout(global.timeout)
            .lock_wait(global.wait);
        Ok(Self {
            console,
            options,
            kernel,
            sync: !global.no_sync,
            has_pool: global.threads.is_some(),
            stores: Mutex::default(),
        })
    }

    /// Opens a store. `next` is the argument after it, in case the two were swapped.
    pub fn open(&self, directory: &Path, next: Option<&OsStr>) -> Result<Store> {
        self.open_without(&[], directory, next)
    }

    /// Opens a store as [`open`](Self::open) does, and leaves `nodes` untouched.
    pub fn open_without(
        &self,
        nodes: &[NodeId],
        directory: &Path,
        next: Option<&OsStr>,
    ) -> Result<Store> {
        let _ = self.console.store.set(quote(directory));
        let options = self.options.clone().without(nodes.iter().copied());
        self.opened(options.open(directory), next)
    }

    /// Shows the warnings of a store that opened, or says what to do about one that did not.
    pub fn opened(&self, store: lrrc::Result<Store>, next: Option<&OsStr>) -> Result<Store> {
        let store = store.map_err(|error| match (&error, next) {
            (Error::NotAStore { .. }, Some(next)) if is_store(next.as_ref()) => {
                let advice = format!("the store comes first, so put {} there", quote(next));
                Failure::usage(&error).advise(advice)
            }
            (Error::NotAStore { reason, .. }, _) if !reason.contains(';') => {
                let advice = if reason.contains("lrrc.toml that cannot be used") {
                    "correct it, or move it away and give `lrrc init` the nodes again"
                } else {
                    "check the path, or make a store with `lrrc init`"
                };
                Failure::from(error).advise(advice)
            }
            _ => error.into(),
        })?;
        for warning in store.warnings() {
            self.console.warn(warning);
        }
        if let Ok(mut stores) = self.stores.lock() {
            stores.push(store.clone());
        }
        self.tell_notices();
        Ok(store)
    }

    /// The store that was opened last, which is the one that is written to.
    pub fn last_store(&self) -> Option<Store> {
        self.stores.lock().ok()?.last().cloned()
    }

    /// Says what the stores have done of their own accord, such as a change of format.
    pub fn tell_notices(&self) {
        if let Ok(stores) = self.stores.lock() {
            let notices = stores.iter().flat_map(Store::take_notices);
            notices.for_each(|notice| self.console.note(notice));
        }
    }

    /// A new store may be a disk that is not mounted, so even `--quiet` tells of one.
    pub fn open_or_create(&self, directory: &Path, layout: Option<Layout>) -> Result<Store> {
        check_local(directory)?;
        match self.options.open_or_create(directory, layout) {
            Err(Error::LayoutMismatch { actual, asked, .. }) => {
                let store = quote(directory);
                Err(Failure::usage(format!(
                    "{store} has the layout {actual}, not {asked}; leave out --layout, \
                     change it with `lrrc convert {store} --layout {asked}`, \
                     or move it with `lrrc copy {store} NEW_STORE --layout {asked}`"
                )))
            }
            store => self.opened(store, None),
        }
    }

    /// A handle whose work moves the progress bar and stops at a signal.
    pub fn watched(&self, store: &Store, verb: &'static str) -> Store {
        let console = Arc::clone(&self.console);
        store.with_progress(move |progress| {
            if process::interruption().is_some() {
                return ControlFlow::Break(());
            }
            console.bar.update(verb, progress);
            ControlFlow::Continue(())
        })
    }
}

/// Refuses an address as a store to be made, which would become a directory called `ssh:`.
pub fn check_local(directory: &Path) -> Result<()> {
    if directory.to_string_lossy().contains("://") {
        return Err(Failure::usage(format!(
            "a store is a directory on this machine that lists the nodes; \
             an address goes in `lrrc init STORE --node {} ...`",
            quote(directory)
        )));
    }
    Ok(())
}

/// Whether `directory` looks like a store. It asks no node, and serves to tell what a mistyped
/// command meant.
pub fn is_store(directory: &Path) -> bool {
    ["lrrc.toml", "node-1"]
        .iter()
        .any(|name| directory.join(name).exists())
}
