//! A [`Node`] over a [`Drive`], which fails when it is told to.

use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, Weak};

use lrrc::node::{Node, NodeFile, NodeKind, NodeLock, NodeWriter, WriteHint};
use lrrc::{Layout, Store, StoreOptions};
use rayon::{ThreadPool, ThreadPoolBuilder};

use super::dice::Dice;
use super::drive::Drive;
use super::history::Mishap;

/// One node's drive, and what is about to happen to it.
#[derive(Default)]
pub struct Site {
    pub drive: Drive,
    /// A copy of the drive from some earlier time.
    pub copy: Option<Drive>,
    /// Whether it holds a node of another store, which nothing may change.
    pub foreign: bool,
    pub bucket: bool,
    pub away: bool,
    /// A mishap, and the number of calls that go well before it.
    pub mishap: Option<(usize, Mishap)>,
    /// The mishap, once it has struck.
    pub struck: Option<Mishap>,
    lock: Weak<()>,
}

#[derive(Default)]
pub struct World {
    pub sites: Vec<Site>,
    pub dice: Dice<'static>,
    /// Calls so far that change something.
    pub steps: usize,
    /// The step before which the process dies.
    pub last_step: Option<usize>,
    /// The files that it commits before it dies.
    pub last_commit: Option<usize>,
    pub dead: bool,
    /// Whether nodes that are away answer too, for looking at what exists.
    pub all_seen: bool,
    /// Calls so far that began a file of a commit.
    pub commits: usize,
    /// Tells the processes of all worlds apart, so that they draw different ids.
    pub process: u64,
    /// The store gives threads to nodes that are no disks when it is opened. To keep all in order,
    /// buckets pass for disks meanwhile.
    opening: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Call {
    Read,
    Lock,
    Name,
    Create,
    Write,
}

impl World {
    /// Lets a call through, with the silent mishap that it is to have, or fails it.
    fn admit(&mut self, index: usize, call: Call) -> io::Result<Option<Mishap>> {
        let changes = !matches!(call, Call::Read | Call::Lock);
        self.dead |= changes && self.last_step == Some(self.steps);
        let site = &mut self.sites[index];
        assert!(
            !changes || site.lock.strong_count() > 0,
            "a write without the lock"
        );
        assert!(
            !changes || !site.foreign,
            "a write to a node of another store"
        );
        if self.dead || (site.away && !self.all_seen) {
            return Err(ErrorKind::NotConnected.into());
        }
        self.steps += usize::from(changes);
        let Some((calls, mishap)) = &mut site.mishap else {
            return Ok(None);
        };
        let mishap = *mishap;
        let applies = match mishap {
            Mishap::Error | Mishap::Vanish => true,
            Mishap::ReadOnly => call != Call::Read,
            Mishap::Full => matches!(call, Call::Create | Call::Write),
            Mishap::Torn | Mishap::Lost | Mishap::Misplaced => call == Call::Write,
        };
        if *calls > 0 || !applies {
            *calls = calls.saturating_sub(1);
            return Ok(None);
        }
        site.struck = Some(mishap);
        site.mishap
            .take_if(|_| !matches!(mishap, Mishap::ReadOnly | Mishap::Full));
        match mishap {
            Mishap::Error => Err(io::Error::other("input/output error")),
            Mishap::ReadOnly => Err(ErrorKind::ReadOnlyFilesystem.into()),
            Mishap::Full => Err(ErrorKind::StorageFull.into()),
            Mishap::Vanish => {
                site.away = true;
                site.drive.lose_power(&mut self.dice);
                Err(ErrorKind::NotConnected.into())
            }
            silent => Ok(Some(silent)),
        }
    }

    fn note_commit(&mut self, name: &str) {
        if let Some(left) = self
            .last_commit
            .as_mut()
            .filter(|_| name.ends_with(".commit"))
        {
            *left = left.saturating_sub(1);
            self.dead |= *left == 0;
        }
    }
}

/// The world, as the simulator and all its nodes share it.
#[derive(Clone)]
pub struct Nodes(Arc<Mutex<World>>);

impl Nodes {
    /// Nodes with these drives. Node i is a bucket if bit i of `buckets` is set.
    pub fn new(drives: Vec<Drive>, buckets: u32, process: u64) -> Self {
        let site = |(index, drive): (usize, Drive)| Site {
            drive,
            bucket: buckets >> index & 1 == 1,
            ..Site::default()
        };
        Self(Arc::new(Mutex::new(World {
            sites: drives.into_iter().enumerate().map(site).collect(),
            process,
            ..World::default()
        })))
    }

    /// The nodes of an empty store.
    pub fn create(layout: Layout, buckets: u32, process: u64) -> Self {
        let nodes = Self::new(vec![Drive::default(); layout.n()], buckets, process);
        (nodes.start(1, |options, nodes| options.create_nodes(layout, nodes))).unwrap();
        nodes
    }

    pub fn world(&self) -> MutexGuard<'_, World> {
        self.0.lock().unwrap_or_else(|poison| poison.into_inner())
    }

    /// Opens the store as a new process would.
    pub fn open(&self, packet_bytes: usize) -> lrrc::Result<Store> {
        self.start(packet_bytes, |options, nodes| options.open_nodes(nodes))
    }

    fn start(
        &self,
        packet_bytes: usize,
        open: impl FnOnce(StoreOptions, Vec<Arc<dyn Node>>) -> lrrc::Result<Store>,
    ) -> lrrc::Result<Store> {
        static POOL: LazyLock<Arc<ThreadPool>> =
            LazyLock::new(|| Arc::new(ThreadPoolBuilder::new().num_threads(1).build().unwrap()));
        let mut world = self.world();
        world.sites.iter_mut().for_each(|s| s.drive.end_process());
        (world.opening, world.dead) = (true, false);
        let node = |index| Arc::new(MemoryNode(self.clone(), index)) as Arc<dyn Node>;
        let nodes = (0..world.sites.len()).map(node).collect();
        world.process += 1;
        let options = StoreOptions::new().seed_for_simulation(world.process);
        drop(world);
        let options = options.thread_pool(Arc::clone(&POOL));
        let store = open(options.packet_bytes(packet_bytes), nodes);
        self.world().opening = false;
        store
    }
}

#[derive(Clone)]
struct MemoryNode(Nodes, usize);

impl MemoryNode {
    fn call<T>(&self, call: Call, act: impl FnOnce(&mut Site) -> io::Result<T>) -> io::Result<T> {
        let mut world = self.0.world();
        world.admit(self.1, call)?;
        act(&mut world.sites[self.1])
    }

    fn handle(&self, site: &Site, name: &str, file: usize) -> Box<Handle> {
        Box::new(Handle {
            node: self.clone(),
            name: name.to_owned(),
            size: site.drive.files[file].written.len() as u64,
            file,
        })
    }
}

fn find(site: &Site, name: &str) -> io::Result<usize> {
    let file = site.drive.names.get(name).copied();
    file.ok_or(ErrorKind::NotFound.into())
}

impl fmt::Debug for MemoryNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "site {}", self.1)
    }
}

impl Node for MemoryNode {
    fn location(&self) -> String {
        format!("{self:?}")
    }

    fn kind(&self) -> NodeKind {
        let world = self.0.world();
        match world.sites[self.1].bucket && !world.opening {
            true => NodeKind::Bucket,
            false => NodeKind::Disk,
        }
    }

    fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        self.call(Call::Read, |site| {
            let listed = |name: &&String| name.starts_with(prefix) && !name.starts_with("lrrc-");
            Ok(site.drive.names.keys().filter(listed).cloned().collect())
        })
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn NodeFile>> {
        self.call(Call::Read, |site| {
            Ok(self.handle(site, name, find(site, name)?) as _)
        })
    }

    fn lock(&self) -> io::Result<NodeLock> {
        self.call(Call::Lock, |site| {
            if site.lock.strong_count() > 0 {
                return Err(ErrorKind::WouldBlock.into());
            }
            let lock = Arc::new(());
            site.lock = Arc::downgrade(&lock);
            Ok(Box::new(lock) as _)
        })
    }

    fn create(&self, name: &str, _: WriteHint) -> io::Result<Box<dyn NodeWriter>> {
        self.0.world().commits += usize::from(name.ends_with(".commit"));
        let bucket = self.kind() == NodeKind::Bucket;
        self.call(Call::Create, |site| {
            let file = site.drive.new_file();
            if !bucket {
                site.drive.change_name(None, Some((name, file)));
            }
            Ok(self.handle(site, name, file) as _)
        })
    }

    fn edit(&self, name: &str) -> io::Result<Box<dyn NodeWriter>> {
        assert_ne!(self.kind(), NodeKind::Bucket, "a bucket cannot edit");
        self.call(Call::Name, |site| {
            Ok(self.handle(site, name, find(site, name)?) as _)
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        assert_ne!(self.kind(), NodeKind::Bucket, "a bucket cannot rename");
        self.call(Call::Name, |site| {
            find(site, from).map(|file| site.drive.change_name(Some(from), Some((to, file))))
        })?;
        self.0.world().note_commit(to);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.call(Call::Name, |site| {
            if site.drive.names.contains_key(name) {
                site.drive.change_name(Some(name), None);
            }
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.call(Call::Name, |site| {
            match site.bucket {
                true => site.drive.sync_all(),
                false => site.drive.sync(),
            }
            Ok(())
        })
    }

    fn sync_all(&self) -> io::Result<()> {
        self.call(Call::Name, |site| {
            site.drive.sync_all();
            Ok(())
        })
    }
}

struct Handle {
    node: MemoryNode,
    name: String,
    file: usize,
    size: u64,
}

impl NodeFile for Handle {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.node.call(Call::Read, |site| {
            if site.bucket && find(site, &self.name)? != self.file {
                return Err(ErrorKind::NotFound.into());
            }
            let file = &site.drive.files[self.file];
            let range = offset as usize..offset as usize + buffer.len();
            if file.bad_sector.is_some_and(|at| range.contains(&at)) {
                return Err(io::Error::other("bad sector"));
            }
            buffer.copy_from_slice(file.written.get(range).ok_or(ErrorKind::UnexpectedEof)?);
            Ok(())
        })
    }
}

impl NodeWriter for Handle {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let world = &mut *self.node.0.world();
        let mishap = world.admit(self.node.1, Call::Write)?;
        let (site, dice) = (&mut world.sites[self.node.1], &mut world.dice);
        let (drive, offset) = (&mut site.drive, offset as usize);
        match mishap {
            None => drive.files[self.file].write(offset, bytes),
            Some(Mishap::Torn) => {
                let sectors = dice.below(bytes.len().div_ceil(64).max(1));
                drive.files[self.file].write(offset, &bytes[..64 * sectors]);
            }
            Some(Mishap::Misplaced) if dice.one_in(2) => {
                drive.files[self.file].write(offset + 8 + dice.below(64), bytes);
            }
            Some(Mishap::Misplaced) => {
                if let objects @ [_, ..] = &drive.objects()[..] {
                    drive.files[dice.pick(objects).1].write(offset, bytes);
                }
            }
            Some(_) => {}
        }
        Ok(())
    }

    fn finish(self: Box<Self>, size: u64) -> io::Result<()> {
        let bucket = self.node.kind() == NodeKind::Bucket;
        self.node.call(Call::Name, |site| {
            site.drive.finish(self.file, size as usize);
            if bucket {
                site.drive.publish(&self.name, self.file);
            }
            Ok(())
        })?;
        self.node.0.world().note_commit(&self.name);
        Ok(())
    }
}
