//! What the layers above the store use of a [`Store`], beyond its public methods.

use std::sync::Mutex;

use super::Store;
use crate::store::catalog::durable_view;
use crate::store::error::Result;
use crate::store::read::{Reading, Snapshot};
#[cfg(any(feature = "object-store", feature = "gateway"))]
use crate::store::{ObjectInfo, PutOptions, Written};
#[cfg(feature = "gateway")]
use crate::store::{Vitals, Writer, catalog::Scope, cluster::Member};
use crate::sync::Unpoisoned;

impl Store {
    /// Starts a [`Writer`] that looks at the nodes only once it has a group of stripes, or is finished.
    #[cfg(feature = "gateway")]
    pub(crate) fn lazy_writer(
        &self,
        name: impl AsRef<[u8]>,
        options: &PutOptions,
    ) -> Result<Writer> {
        self.writes.writer(name.as_ref(), options, false)
    }

    /// Makes `name` the contents of `parts` end to end, and deletes those and `discard`, in one
    /// commit. Large parts are not copied. It fails if a part is no longer at its version.
    #[cfg(any(feature = "object-store", feature = "gateway"))]
    pub(crate) fn join(
        &self,
        name: impl AsRef<[u8]>,
        parts: &[ObjectInfo],
        discard: &[crate::Name],
        options: &PutOptions,
    ) -> Result<Written> {
        self.writes.join(name.as_ref(), parts, discard, options)
    }

    /// A snapshot that no loss within the store's promises can take back. An answer that says that
    /// a write has nothing left to do must rest on one.
    pub(crate) fn durable_snapshot(&self) -> Result<Snapshot> {
        let view = durable_view(&self.catalog, self.meter())?;
        Ok(Snapshot(Reading::new(&self.catalog, self.meter(), view)))
    }

    /// Whether writes wait until they would survive a power loss.
    pub(crate) fn syncs(&self) -> bool {
        self.catalog.nodes.options.sync
    }

    #[cfg(feature = "gateway")]
    pub(crate) fn is_remote(&self) -> bool {
        self.catalog.nodes.workers.is_remote()
    }

    #[cfg(feature = "gateway")]
    pub(crate) fn vitals(&self) -> Result<Vitals> {
        let cluster = self.catalog.survey(Scope::Nothing)?.cluster;
        Ok(Vitals {
            nodes: cluster
                .enrolled()
                .map(|member| (member.status(), member.free_bytes()))
                .collect(),
            has_quorum: cluster.is_quorum(Member::takes_writes),
        })
    }

    /// Gives an object other metadata and a new version, with no content copied. It fails if the
    /// object is no longer at the version in `info`.
    #[cfg(feature = "gateway")]
    pub(crate) fn describe_anew(&self, info: &ObjectInfo, options: &PutOptions) -> Result<Written> {
        self.writes.describe_anew(info, options)
    }

    /// Removes the kept versions whose time is up.
    pub(crate) fn expire(&self) -> Result<()> {
        self.writes.writing.expire().map(drop)
    }

    pub(crate) fn advance(&self, bytes: u64) -> Result<()> {
        self.meter().advance(bytes)
    }

    /// Runs `work` on every task on the store's workers, and stops at the first error.
    pub(crate) fn for_each<T: Send>(
        &self,
        tasks: impl Iterator<Item = T> + Send,
        work: impl Fn(T) -> Result<()> + Sync,
    ) -> Result<()> {
        self.catalog.nodes.extent_threads().for_each(tasks, work)
    }

    /// Whether the nodes are on disks that have to seek for what is asked of them just now.
    pub(crate) fn waits_for_disks(&self) -> bool {
        self.catalog.nodes.workers.waits_for_disks()
    }

    /// Runs `work` on tasks that each write an object to `target`, on that store's workers. The largest
    /// objects are held back, and then done one at a time.
    pub(crate) fn for_each_object<T: Send>(
        &self,
        target: &Self,
        tasks: impl Iterator<Item = T> + Send,
        size: impl Fn(&T) -> u64 + Sync,
        work: impl Fn(T) -> Result<()> + Sync,
    ) -> Result<()> {
        let longest = |store: &Self| store.catalog.nodes.workers.longest_beside_others();
        let longest = longest(self).min(longest(target));
        let large = Mutex::new(Vec::new());
        target.for_each(tasks, |task| {
            if size(&task) <= longest {
                return work(task);
            }
            large.unpoisoned().push(task);
            Ok(())
        })?;
        let large = std::mem::take(&mut *large.unpoisoned());
        large.into_iter().try_for_each(work)
    }
}
