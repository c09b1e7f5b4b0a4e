//! [`Store`], the handle that programs hold. Every method hands its work to one of the folders.

mod internal;

use std::fmt;
use std::io::Read;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, TryLockError};
use std::time::Duration;

use lrrc_kernels::Kernel;

use crate::code::{Layout, NodeId};
use crate::node::Node;
use crate::store::catalog::{Catalog, Scope};
use crate::store::check::{self, Health, Sharing, VerifyOptions};
use crate::store::cluster::{Cluster, Member};
use crate::store::error::{Error, Result, checked_name};
use crate::store::open::{Opened, restore_config};
use crate::store::options::StoreOptions;
use crate::store::pool::{self, Added, MoveOptions, MoveReport, NodeOptions, Settings};
use crate::store::progress::{Meter, Progress};
use crate::store::read::{Listing, Object, ObjectInfo, Reading, Snapshot};
use crate::store::repair::{self, RepairOptions, RepairReport};
use crate::store::status::NodeStatus;
use crate::store::write::{
    Batch, Committed, Condition, PutOptions, SingleWrites, Source, Upgraded, Writer, Writing,
    Written,
};

/// How often `get` starts over because a writer replaced its object.
const GET_RETRIES: usize = 10;

/// Objects spread over nodes by a [`Layout`].
///
/// A `Store` is a cheap handle: clone it, or share it between threads. Every operation looks at
/// the nodes afresh, so they may leave and return while it is open. Any number of threads and
/// processes may use a store at once. Readers take no lock, and writers take it only to commit.
#[derive(Clone)]
pub struct Store {
    catalog: Arc<Catalog>,
    writes: SingleWrites,
    /// Held by the one repair or move that may run at a time.
    repairing: Arc<Mutex<()>>,
    warnings: Arc<[String]>,
}

impl StoreOptions {
    /// Opens the store in `directory`, writing nothing.
    ///
    /// Its nodes are those that `lrrc.toml` lists, and any subdirectory that holds one. A missing
    /// or unreadable `lrrc.toml` is a [warning](Store::warnings) as long as some node is found.
    pub fn open(&self, directory: impl AsRef<Path>) -> Result<Store> {
        self.open_directory(directory.as_ref()).map(Store::new)
    }

    /// Opens a store on nodes of your own, given in any order. A node without a marker is not
    /// written to until a repair names it.
    pub fn open_nodes(&self, nodes: Vec<Arc<dyn Node>>) -> Result<Store> {
        self.open_custom(nodes).map(Store::new)
    }

    /// Makes a store in `directory`, with its nodes at `locations`: directories, `ssh://` or
    /// `s3://` addresses, or with none given, `node-1` to `node-n` in `directory`. More than n make a pool.
    ///
    /// Locations that hold nodes already, in any order, are taken over as they are, along with
    /// their layout. Otherwise the layout is the one given, or the default.
    pub fn create(
        &self,
        directory: impl AsRef<Path>,
        layout: Option<Layout>,
        locations: &[&str],
    ) -> Result<Store> {
        self.create_directory(directory.as_ref(), layout, locations)
            .map(Store::new)
    }

    /// Opens the store in `directory`, or makes one if that is absent or empty. If `layout` is
    /// given, an existing store must have it.
    pub fn open_or_create(
        &self,
        directory: impl AsRef<Path>,
        layout: Option<Layout>,
    ) -> Result<Store> {
        self.open_or_create_directory(directory.as_ref(), layout)
            .map(Store::new)
    }

    /// Makes a store on nodes of your own, or takes over the one that is on them.
    pub fn create_nodes(&self, layout: Layout, nodes: Vec<Arc<dyn Node>>) -> Result<Store> {
        self.create_custom(layout, nodes).map(Store::new)
    }
}

impl Store {
    fn new(Opened { catalog, warning }: Opened) -> Self {
        Self {
            writes: SingleWrites {
                writing: Writing::new(&catalog),
                group: Arc::default(),
            },
            catalog,
            repairing: Arc::default(),
            warnings: warning.into_iter().collect(),
        }
    }

    /// Opens the store in `directory`, with default options.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self> {
        StoreOptions::new().open(directory)
    }

    /// Makes a store whose nodes are `node-1` to `node-n` in `directory`, with default options.
    pub fn create(directory: impl AsRef<Path>, layout: Layout) -> Result<Self> {
        StoreOptions::new().create(directory, Some(layout), &[])
    }

    /// The code of new objects, as of the last operation. A [conversion](Self::convert) changes it.
    pub fn layout(&self) -> Layout {
        self.catalog.nodes.layout()
    }

    /// The random text that tells this store's nodes from those of any other.
    pub fn id(&self) -> String {
        self.catalog.nodes.id.to_string()
    }

    /// The kernel that does this store's arithmetic.
    pub fn kernel(&self) -> Kernel {
        self.catalog.nodes.kernel
    }

    /// What was wrong with `lrrc.toml` when the store was opened in spite of it.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// What the store has done unasked since the last call, in words for a person: that it was made
    /// or migrated, and what a new node was found to lack.
    pub fn take_notices(&self) -> Vec<String> {
        self.catalog.nodes.take_notices()
    }

    /// The directories on this machine that belong to the store: its own, and its nodes'.
    pub fn directories(&self) -> Vec<&Path> {
        let nodes = &self.catalog.nodes;
        let paths = nodes.all_places().filter_map(|place| place.path.as_deref());
        let own = nodes.directory.as_deref();
        own.into_iter().chain(paths).collect()
    }

    /// A handle to the same store that calls `report`, from any thread, as work is done.
    ///
    /// Returning [`ControlFlow::Break`] ends the operation with [`Error::Cancelled`]. A cancelled
    /// write leaves nothing, and a cancelled repair keeps what it has finished.
    #[must_use]
    pub fn with_progress(
        &self,
        report: impl Fn(Progress) -> ControlFlow<()> + Send + Sync + 'static,
    ) -> Self {
        let mut store = self.clone();
        store.writes.writing.meter = Meter::new(report);
        store
    }
}

/// Writing.
impl Store {
    /// Stores `bytes` under `name`, replacing any object of that name in one step.
    ///
    /// Of two writes to one name that overlap in time, the last to commit wins. If both are made
    /// through this `Store` or its clones and have no condition, the one that began later wins.
    pub fn put(&self, name: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> Result<Written> {
        self.put_with(name, Source::Bytes(bytes.as_ref()), &PutOptions::new())
    }

    /// Stores a file, with its mode and modification time.
    pub fn put_file(&self, name: impl AsRef<[u8]>, path: impl AsRef<Path>) -> Result<Written> {
        self.put_with(name, Source::File(path.as_ref()), &PutOptions::new())
    }

    /// Stores all that `reader` gives, in bounded memory.
    pub fn put_reader(&self, name: impl AsRef<[u8]>, mut reader: impl Read) -> Result<Written> {
        self.put_with(name, Source::Reader(&mut reader), &PutOptions::new())
    }

    /// Stores content from any source, with metadata and a condition.
    pub fn put_with(
        &self,
        name: impl AsRef<[u8]>,
        source: Source<'_>,
        options: &PutOptions,
    ) -> Result<Written> {
        self.writes.put(name.as_ref(), source, options)
    }

    /// Starts an object whose content comes through [`Write`](std::io::Write).
    pub fn writer(&self, name: impl AsRef<[u8]>, options: &PutOptions) -> Result<Writer> {
        self.writes.writer(name.as_ref(), options, true)
    }

    /// Deletes an object, also one that can no longer be recovered.
    pub fn delete(&self, name: impl AsRef<[u8]>) -> Result<Committed> {
        self.delete_if(name, Condition::Always)
    }

    pub(crate) fn delete_if(
        &self,
        name: impl AsRef<[u8]>,
        condition: Condition,
    ) -> Result<Committed> {
        self.writes.delete(name.as_ref(), condition)
    }

    /// Starts a batch.
    pub fn batch(&self) -> Result<Batch> {
        self.writes.writing.batch()
    }

    /// Brings the store to the newest stored format, with no content copied. Releases from before
    /// that format then refuse it. A store that has it already is left as it is.
    pub fn upgrade(&self) -> Result<Upgraded> {
        self.writes.writing.upgrade()
    }

    fn meter(&self) -> &Meter {
        &self.writes.writing.meter
    }
}

/// Reading.
impl Store {
    /// Opens the current version of an object.
    pub fn object(&self, name: impl AsRef<[u8]>) -> Result<Object> {
        self.snapshot_for(name.as_ref())?.object(name)
    }

    /// The whole content of an object.
    pub fn get(&self, name: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        // A bucket does not keep a version that is replaced, and the next one is as good an answer.
        let mut retries = 0..GET_RETRIES;
        loop {
            match self.object_to_read(&name)?.read_range(..) {
                Err(Error::Replaced { .. }) if retries.next().is_some() => {}
                content => return content,
            }
        }
    }

    /// Opens an object only to read it. That is quicker than [`object`](Self::object), and the result
    /// may not know the object's problems.
    pub(crate) fn object_to_read(&self, name: impl AsRef<[u8]>) -> Result<Object> {
        let name = name.as_ref();
        let Snapshot(reading) = self.snapshot_for(name)?;
        Object::open_to_read(&reading, &checked_name(name)?)
    }

    /// An object's metadata, from the catalog alone.
    pub fn stat(&self, name: impl AsRef<[u8]>) -> Result<ObjectInfo> {
        self.snapshot_for(name.as_ref())?.stat(name)
    }

    /// The objects whose names begin with `prefix`. For very many, [scan](Snapshot::scan) a snapshot.
    pub fn list(&self, prefix: impl AsRef<[u8]>) -> Result<Listing> {
        self.snapshot()?.list(prefix)
    }

    /// Finds the current commit once, for many reads.
    pub fn snapshot(&self) -> Result<Snapshot> {
        self.snapshot_of(Scope::Everything)
    }

    fn snapshot_for(&self, name: &[u8]) -> Result<Snapshot> {
        self.snapshot_of(Scope::Object(&checked_name(name)?))
    }

    fn snapshot_of(&self, scope: Scope<'_>) -> Result<Snapshot> {
        let view = self.catalog.view(scope)?;
        Ok(Snapshot(Reading::new(&self.catalog, self.meter(), view)))
    }
}

/// Checking and repairing.
impl Store {
    /// The state of each node, from its marker and its commit. [`verify`](Self::verify) looks at objects.
    pub fn nodes(&self) -> Result<Vec<NodeStatus>> {
        let view = self.catalog.survey(Scope::Nothing)?;
        Ok(view.cluster.enrolled().map(Member::status).collect())
    }

    /// Which nodes share a file system or a host.
    pub fn sharing(&self) -> Result<Sharing> {
        Ok(Sharing::ask(&Cluster::survey(&self.catalog.nodes, None)?).0)
    }

    /// Checks the nodes and their shards, in parallel and on the far side of ssh nodes. It writes
    /// nothing. Damage is in the result, not an error.
    pub fn verify(&self, options: &VerifyOptions) -> Result<Health> {
        check::verify(&self.catalog, self.meter(), options)
    }

    /// Rebuilds lost nodes, heals damaged shards and gives back dead space. Other threads and
    /// processes can go on reading and writing meanwhile.
    ///
    /// An object that cannot be saved or a node that cannot be written is in the report, and the
    /// rest is still done: see [`RepairReport::is_complete`].
    pub fn repair(&self, options: &RepairOptions) -> Result<RepairReport> {
        let _only_one = self.begin_upkeep()?;
        let report = repair::repair(&self.writes.writing, options)?;
        if options.restores_config() {
            restore_config(&self.catalog.nodes, self.meter())?;
        }
        Ok(report)
    }

    fn begin_upkeep(&self) -> Result<MutexGuard<'_, ()>> {
        match self.repairing.try_lock() {
            Ok(guard) => Ok(guard),
            Err(TryLockError::Poisoned(guard)) => Ok(guard.into_inner()),
            Err(TryLockError::WouldBlock) => {
                let location = "it, in a repair or a move on another thread".into();
                Err(Error::Locked { location })
            }
        }
    }
}

/// Growing and changing. Each of these gives the store format 3, which release 0.2 refuses, and runs
/// beside reads and writes. One that was stopped or cut off goes on when it is called again.
impl Store {
    /// Makes nodes of `locations`: directories, `ssh://` or `s3://` addresses. New objects use them at
    /// once, and stored ones after a [`rebalance`](Self::rebalance). A location that is a node already
    /// stays one, also if it was being emptied.
    pub fn add_nodes(&self, locations: &[&str], options: &NodeOptions) -> Result<Added> {
        pool::add_locations(&self.writes.writing, locations, options)
    }

    /// Adds `nodes` to a store on [nodes of your own](StoreOptions::open_nodes), as
    /// [`add_nodes`](Self::add_nodes) does for locations. Every program that opens the store must give
    /// these nodes too from then on.
    pub fn add_own_nodes(&self, nodes: Vec<Arc<dyn Node>>, options: &NodeOptions) -> Result<Added> {
        pool::add_own(&self.writes.writing, nodes, options)
    }

    /// Changes a node's zone or capacity. No shard moves before a [`rebalance`](Self::rebalance).
    pub fn set_node(&self, node: NodeId, options: &NodeOptions) -> Result<Committed> {
        self.set_nodes(&[node], options)
    }

    /// Changes the zone or capacity of several nodes in one commit, so that all change or none does.
    pub fn set_nodes(&self, nodes: &[NodeId], options: &NodeOptions) -> Result<Committed> {
        pool::set_nodes(&self.writes.writing, nodes, options)
    }

    /// Takes nodes out of the store. The shards of one that is at hand are copied to the others, and
    /// those of one that is not are rebuilt there. If the others lack room, it fails before it changes anything.
    pub fn remove_nodes(&self, nodes: &[NodeId], options: &MoveOptions) -> Result<MoveReport> {
        let _only_one = self.begin_upkeep()?;
        pool::remove(&self.writes.writing, nodes, options)
    }

    /// Moves shards so that the most content fits, and no zone has more of an extent than it can lose.
    pub fn rebalance(&self, options: &MoveOptions) -> Result<MoveReport> {
        let _only_one = self.begin_upkeep()?;
        pool::rebalance(&self.writes.writing, options)
    }

    /// Gives the store another layout, in place and a few extents at a time. Objects keep their versions.
    pub fn convert(&self, layout: Layout, options: &MoveOptions) -> Result<MoveReport> {
        let _only_one = self.begin_upkeep()?;
        pool::convert(&self.writes.writing, layout, options)
    }

    /// The settings that are stored with the data. It writes nothing.
    pub fn settings(&self) -> Result<Settings> {
        pool::settings(&self.writes.writing)
    }

    /// Sets how many nodes a write may miss, up to [`Settings::most_max_away`].
    pub fn set_max_away(&self, nodes: usize) -> Result<Committed> {
        pool::set_max_away(&self.writes.writing, nodes)
    }

    /// Keeps each object that is replaced or deleted for at least this long, with no content copied.
    /// Zero, the default, keeps none. Versions that are older already are removed now, for good.
    ///
    /// [`Snapshot::as_of`] reads the history, [`undo`](Self::undo) brings versions back, and
    /// [`Batch::purge`] removes them early. Later writes and repairs remove those whose time is up.
    pub fn set_keep(&self, keep: Duration) -> Result<Committed> {
        pool::set_keep(&self.writes.writing, keep)
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store")
            .field("id", &self.id())
            .field("layout", &self.layout())
            .finish_non_exhaustive()
    }
}
