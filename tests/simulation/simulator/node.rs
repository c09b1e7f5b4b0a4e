//! A [`Node`] over a [`Drive`], as one process sees it, which fails when it is told to.

use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};
use std::time::Duration;

use lrrc::node::{Node, NodeClaim, NodeFile, NodeKind, NodeLock, NodeWriter, Storage, WriteHint};
use lrrc::{Layout, Store, StoreOptions};
use rayon::{ThreadPool, ThreadPoolBuilder};

use super::drive::Drive;
use super::history::Mishap;
use super::world::{Call, Site, World};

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
        let create = |options: StoreOptions, nodes| options.create_nodes(layout, nodes);
        nodes.start(create).unwrap();
        nodes
    }

    pub fn world(&self) -> MutexGuard<'_, World> {
        self.0.lock().unwrap_or_else(|poison| poison.into_inner())
    }

    /// Opens the store as a new process would.
    pub fn open(&self, packet_bytes: usize) -> lrrc::Result<Store> {
        self.open_waiting(packet_bytes, Duration::ZERO)
    }

    /// As [`open`](Self::open), for a process that waits so long for the lock.
    pub fn open_waiting(&self, packet_bytes: usize, wait: Duration) -> lrrc::Result<Store> {
        self.start(|options, nodes| {
            let options = options.packet_bytes(packet_bytes).lock_wait(wait);
            options.open_nodes(nodes)
        })
    }

    /// Starts a process, which gives `open` its options and a node for each site.
    pub fn start<T>(&self, open: impl FnOnce(StoreOptions, Vec<Arc<dyn Node>>) -> T) -> T {
        static POOL: LazyLock<Arc<ThreadPool>> =
            LazyLock::new(|| Arc::new(ThreadPoolBuilder::new().num_threads(1).build().unwrap()));
        let mut world = self.world();
        world.opening = true;
        world.dead = false;
        world.process += 1;
        let process = world.process;
        let node = |index| {
            Arc::new(MemoryNode {
                nodes: self.clone(),
                index,
                process,
            }) as Arc<dyn Node>
        };
        let nodes = (0..world.sites.len()).map(node).collect();
        drop(world);
        let options = StoreOptions::new().seed_for_simulation(process);
        let store = open(options.thread_pool(Arc::clone(&POOL)), nodes);
        self.world().opening = false;
        store
    }
}

#[derive(Clone)]
struct MemoryNode {
    nodes: Nodes,
    index: usize,
    process: u64,
}

impl MemoryNode {
    /// The world, once any other processes have had their turn.
    fn take_turn(&self) -> MutexGuard<'_, World> {
        let world = self.nodes.world();
        let Some(before_call) = world.before_call else {
            return world;
        };
        drop(world);
        before_call();
        self.nodes.world()
    }

    fn call<T>(
        &self,
        call: Call,
        what: fmt::Arguments<'_>,
        act: impl FnOnce(&mut Site) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut world = self.take_turn();
        let admitted = world.admit(self.process, self.index, call);
        let result = admitted.and_then(|_| act(&mut world.sites[self.index]));
        self.record(&mut world, what, result.as_ref().err());
        result
    }

    fn record(&self, world: &mut World, what: fmt::Arguments<'_>, error: Option<&io::Error>) {
        let error = error.map(io::Error::kind);
        world.waits += usize::from(error == Some(ErrorKind::WouldBlock));
        if let Some(trace) = &mut world.trace
            && !world.killed.contains(&self.process)
        {
            trace.add_call(self.process, self.index, &what.to_string(), error);
        }
    }

    fn handle(&self, site: &Site, name: &str, file: usize) -> Box<Handle> {
        Box::new(Handle {
            node: self.clone(),
            name: name.to_owned(),
            size: site.drive.files[file].written.len() as u64,
            file,
            disconnections: site.disconnections,
        })
    }

    fn guard(&self, id: usize, name: &str) -> Box<Guard> {
        Box::new(Guard {
            node: self.clone(),
            id,
            name: name.to_owned(),
        })
    }

    fn lacks_claims(&self) -> bool {
        self.nodes.world().sites[self.index].lacks_claims
    }

    /// Syncs what this process has written, or `everything`.
    fn sync_drive(&self, everything: bool) -> io::Result<()> {
        let name = if everything { "sync_all" } else { "sync" };
        let result = self.call(Call::Name, format_args!("{name}"), |site| {
            if everything || site.bucket {
                site.drive.sync_all();
            } else {
                site.drive.sync(self.process);
            }
            Ok(())
        });
        if result.is_err() {
            let holds = &mut self.nodes.world().sites[self.index].holds;
            holds.note_failed_sync(self.process);
        }
        result
    }
}

fn find(site: &Site, name: &str) -> io::Result<usize> {
    let file = site.drive.names.get(name).copied();
    file.ok_or(ErrorKind::NotFound.into())
}

impl fmt::Debug for MemoryNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "site {}", self.index)
    }
}

impl Node for MemoryNode {
    fn location(&self) -> String {
        format!("{self:?}")
    }

    fn kind(&self) -> NodeKind {
        let world = self.nodes.world();
        if world.sites[self.index].bucket && !world.opening {
            NodeKind::Bucket
        } else {
            NodeKind::Disk
        }
    }

    fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        self.call(Call::Read, format_args!("list {prefix:?}"), |site| {
            let listed = |name: &&String| name.starts_with(prefix) && !name.starts_with("lrrc-");
            Ok(site.drive.names.keys().filter(listed).cloned().collect())
        })
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn NodeFile>> {
        self.call(Call::Read, format_args!("open {name}"), |site| {
            Ok(self.handle(site, name, find(site, name)?) as _)
        })
    }

    fn lock(&self) -> io::Result<NodeLock> {
        let id = self.call(Call::Lock, format_args!("lock"), |site| {
            site.drive.was_locked = true;
            site.holds.take(self.process, None)
        })?;
        Ok(self.guard(id, "the lock"))
    }

    fn create(&self, name: &str, _: WriteHint) -> io::Result<Box<dyn NodeWriter>> {
        self.nodes.world().commits += usize::from(name.ends_with(".commit"));
        let bucket = self.kind() == NodeKind::Bucket;
        self.call(Call::Create, format_args!("create {name}"), |site| {
            site.drive.check_room_for_file()?;
            let file = site.drive.new_file();
            if !bucket {
                (site.drive).change_name(self.process, None, Some((name, file)));
            }
            Ok(self.handle(site, name, file) as _)
        })
    }

    fn edit(&self, name: &str) -> io::Result<Box<dyn NodeWriter>> {
        assert_ne!(self.kind(), NodeKind::Bucket, "a bucket cannot edit");
        self.call(Call::Name, format_args!("edit {name}"), |site| {
            Ok(self.handle(site, name, find(site, name)?) as _)
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        assert_ne!(self.kind(), NodeKind::Bucket, "a bucket cannot rename");
        self.call(Call::Name, format_args!("rename {from} to {to}"), |site| {
            let file = find(site, from)?;
            (site.drive).change_name(self.process, Some(from), Some((to, file)));
            Ok(())
        })?;
        self.nodes.world().note_commit(to);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.call(Call::Name, format_args!("remove {name}"), |site| {
            if site.drive.names.contains_key(name) {
                site.drive.change_name(self.process, Some(name), None);
            }
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_drive(false)
    }

    fn sync_all(&self) -> io::Result<()> {
        self.sync_drive(true)
    }

    fn storage(&self) -> io::Result<Storage> {
        let mut storage = Storage::default();
        let free_bytes = self.nodes.world().sites[self.index].drive.free_bytes();
        storage.free_bytes = free_bytes.map(|bytes| bytes as u64);
        Ok(storage)
    }

    fn claim(&self, name: &str) -> io::Result<Box<dyn NodeClaim>> {
        let is_plain = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
        assert!(
            (1..=60).contains(&name.len()) && name.bytes().all(is_plain),
            "{name:?} is no name for a claim"
        );
        if self.lacks_claims() {
            return Err(ErrorKind::Unsupported.into());
        }
        let id = self.call(Call::Lock, format_args!("claim {name}"), |site| {
            if site.drive.is_absent() {
                return Err(ErrorKind::NotFound.into());
            }
            site.holds.take(self.process, Some(name))
        })?;
        Ok(self.guard(id, name))
    }

    fn claims(&self) -> io::Result<Vec<String>> {
        if self.lacks_claims() {
            return Ok(Vec::new());
        }
        self.call(Call::Read, format_args!("claims"), |_| Ok(()))?;
        let world = &mut *self.nodes.world();
        let holds = &world.sites[self.index].holds;
        // One that has a place in the queue for the lock, and is not alone there, may be waiting.
        let queue = || holds.claims().filter(|(_, name)| name.starts_with("wait-"));
        let is_queued = queue().any(|(process, _)| process == self.process);
        world.waits += usize::from(is_queued && queue().count() > 1);
        let seen = holds.claims().filter(|(process, name)| {
            !(name.starts_with("write-") && world.unseen.contains(process))
        });
        Ok(seen.map(|(_, name)| name.to_owned()).collect())
    }

    fn is_locked(&self) -> io::Result<bool> {
        if self.lacks_claims() {
            return Ok(false);
        }
        self.call(Call::Read, format_args!("is_locked"), |site| {
            Ok(site.holds.is_locked())
        })
    }
}

/// Keeps the lock or a claim until it is dropped.
struct Guard {
    node: MemoryNode,
    id: usize,
    name: String,
}

impl NodeClaim for Guard {
    fn sync(&self) -> io::Result<()> {
        self.node.sync()?;
        let holds = &self.node.nodes.world().sites[self.node.index].holds;
        if holds.is_in_doubt(self.id) {
            return Err(io::Error::other("earlier writes may be lost"));
        }
        Ok(())
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let mut world = self.node.take_turn();
        world.sites[self.node.index].holds.release(self.id);
        (self.node).record(&mut world, format_args!("release {}", self.name), None);
    }
}

struct Handle {
    node: MemoryNode,
    name: String,
    file: usize,
    size: u64,
    /// The site's count when the file was opened.
    disconnections: usize,
}

impl Handle {
    fn check_connection(&self, site: &Site) -> io::Result<()> {
        if site.disconnections != self.disconnections {
            return Err(ErrorKind::NotConnected.into());
        }
        Ok(())
    }

    fn write(&self, world: &mut World, offset: usize, bytes: &[u8]) -> io::Result<()> {
        let mishap = world.admit(self.node.process, self.node.index, Call::Write)?;
        self.check_connection(&world.sites[self.node.index])?;
        let drive = &mut world.sites[self.node.index].drive;
        drive.check_room_to_grow(self.file, offset + bytes.len())?;
        let dice = &mut world.dice;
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
}

impl NodeFile for Handle {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        (self.node).call(Call::Read, format_args!("read {}", self.name), |site| {
            self.check_connection(site)?;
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
        let mut world = self.node.take_turn();
        let result = self.write(&mut world, offset as usize, bytes);
        let error = result.as_ref().err();
        (self.node).record(&mut world, format_args!("write {}", self.name), error);
        result
    }

    fn finish(self: Box<Self>, size: u64) -> io::Result<()> {
        let process = self.node.process;
        let bucket = self.node.kind() == NodeKind::Bucket;
        (self.node).call(Call::Name, format_args!("finish {}", self.name), |site| {
            self.check_connection(site)?;
            site.drive.finish(process, self.file, size as usize);
            if bucket {
                site.drive.publish(process, &self.name, self.file);
            }
            Ok(())
        })?;
        self.node.nodes.world().note_commit(&self.name);
        Ok(())
    }
}
