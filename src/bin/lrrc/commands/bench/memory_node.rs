//! A node in memory, so that no disk limits a rebuild over the link.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use lrrc::node::{Node, NodeFile, NodeLock, NodeWriter, WriteHint};

#[derive(Debug, Default)]
pub struct MemoryNode(Mutex<BTreeMap<String, MemoryFile>>);

#[derive(Clone, Debug, Default)]
struct MemoryFile(Arc<Mutex<Vec<u8>>>);

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl MemoryNode {
    fn file(&self, name: &str) -> io::Result<MemoryFile> {
        let file = locked(&self.0).get(name).cloned();
        file.ok_or_else(|| ErrorKind::NotFound.into())
    }
}

impl Node for MemoryNode {
    fn location(&self) -> String {
        "memory".into()
    }

    fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        let is_wanted = |name: &&String| name.starts_with(prefix) && !name.starts_with("lrrc-");
        Ok(locked(&self.0).keys().filter(is_wanted).cloned().collect())
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn NodeFile>> {
        Ok(Box::new(self.file(name)?))
    }

    /// No other process can reach this memory, so there is nobody to keep out.
    fn lock(&self) -> io::Result<NodeLock> {
        Ok(Box::new(()))
    }

    fn create(&self, name: &str, hint: WriteHint) -> io::Result<Box<dyn NodeWriter>> {
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(hint.size.unwrap_or(0) as usize)?;
        let file = MemoryFile(Arc::new(Mutex::new(bytes)));
        locked(&self.0).insert(name.into(), file.clone());
        Ok(Box::new(file))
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

    /// A reserve is never read, and memory has no room to keep.
    fn allocate(&self, name: &str, _: u64) -> io::Result<()> {
        self.create(name, WriteHint::default()).map(drop)
    }
}

impl NodeFile for MemoryFile {
    fn size(&self) -> u64 {
        locked(&self.0).len() as u64
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let bytes = locked(&self.0);
        let mut rest = bytes.get(offset as usize..).unwrap_or_default();
        rest.read_exact(buffer)
    }
}

impl NodeWriter for MemoryFile {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut file = locked(&self.0);
        let end = offset as usize + bytes.len();
        if file.len() < end {
            resize(&mut file, end)?;
        }
        file[offset as usize..end].copy_from_slice(bytes);
        Ok(())
    }

    fn finish(self: Box<Self>, size: u64) -> io::Result<()> {
        let mut file = locked(&self.0);
        resize(&mut file, size as usize)?;
        file.shrink_to_fit();
        Ok(())
    }
}

fn resize(file: &mut Vec<u8>, size: usize) -> io::Result<()> {
    file.try_reserve(size.saturating_sub(file.len()))?;
    file.resize(size, 0);
    Ok(())
}
