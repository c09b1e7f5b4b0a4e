//! A node kind of your own, here one in memory: `cargo run --example memory_node`.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, MutexGuard};

use lrrc::node::{Node, NodeFile, NodeLock, NodeWriter, WriteHint};
use lrrc::{Layout, NodeId, RepairOptions, StoreOptions};

#[derive(Debug, Default)]
struct MemoryNode(Mutex<BTreeMap<String, MemoryFile>>);

#[derive(Clone, Debug, Default)]
struct MemoryFile(Arc<Mutex<Vec<u8>>>);

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no holder panics")
}

impl MemoryNode {
    fn file(&self, name: &str) -> io::Result<MemoryFile> {
        Ok(locked(&self.0)
            .get(name)
            .ok_or(ErrorKind::NotFound)?
            .clone())
    }
}

impl Node for MemoryNode {
    fn location(&self) -> String {
        "memory".into()
    }

    fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        let wanted = |name: &&String| name.starts_with(prefix) && !name.starts_with("lrrc-");
        Ok(locked(&self.0).keys().filter(wanted).cloned().collect())
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn NodeFile>> {
        Ok(Box::new(self.file(name)?))
    }

    /// No other process can reach this memory, so there is nobody to keep out.
    fn lock(&self) -> io::Result<NodeLock> {
        Ok(Box::new(()))
    }

    fn create(&self, name: &str, _: WriteHint) -> io::Result<Box<dyn NodeWriter>> {
        locked(&self.0).insert(name.into(), MemoryFile::default());
        self.edit(name)
    }

    fn edit(&self, name: &str) -> io::Result<Box<dyn NodeWriter>> {
        Ok(Box::new(self.file(name)?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut files = locked(&self.0);
        let file = files.remove(from).ok_or(ErrorKind::NotFound)?;
        files.insert(to.into(), file);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        locked(&self.0).remove(name);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

impl NodeFile for MemoryFile {
    fn size(&self) -> u64 {
        locked(&self.0).len() as u64
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let bytes = locked(&self.0);
        io::Read::read_exact(&mut bytes.get(offset as usize..).unwrap_or(&[]), buffer)
    }
}

impl NodeWriter for MemoryFile {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (mut file, end) = (locked(&self.0), offset as usize + bytes.len());
        if file.len() < end {
            file.resize(end, 0);
        }
        file[offset as usize..end].copy_from_slice(bytes);
        Ok(())
    }

    fn finish(self: Box<Self>, size: u64) -> io::Result<()> {
        locked(&self.0).resize(size as usize, 0);
        Ok(())
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let memories: [Arc<MemoryNode>; 6] = Default::default();
    let nodes = memories.iter().map(|node| node.clone() as Arc<dyn Node>);
    let store = StoreOptions::new().create_nodes(Layout::default(), nodes.collect())?;
    store.put("sevens", vec![7; 1 << 20])?;

    locked(&memories[3].0).clear();
    // A blank node of your own is written to only when a repair names it.
    let report = store.repair(&RepairOptions::new().nodes(NodeId::new(4)))?;
    for (helper, bytes) in &report.helpers {
        println!("node {helper} sent {bytes} bytes");
    }
    assert!(report.is_complete() && store.get("sevens")? == vec![7; 1 << 20]);
    Ok(())
}
