//! What the store will offer once it has a catalog, made of what it offers now.

use crate::{ObjectInfo, Result, Snapshot};

pub(super) type Scan = Box<dyn Iterator<Item = Result<ObjectInfo>> + Send>;

pub(super) trait Interim {
    fn scan(&self, prefix: &[u8]) -> Scan;
    fn stat(&self, name: &[u8]) -> Result<ObjectInfo>;
    fn is_complete(&self) -> bool;
    fn away(&self) -> Vec<crate::NodeStatus>;
}

impl Interim for Snapshot {
    fn scan(&self, prefix: &[u8]) -> Scan {
        match self.list(prefix) {
            Ok(listing) => Box::new(listing.objects.into_iter().map(Ok)),
            Err(error) => Box::new(std::iter::once(Err(error))),
        }
    }

    fn stat(&self, name: &[u8]) -> Result<ObjectInfo> {
        Ok(self.object(name)?.info().clone())
    }

    fn is_complete(&self) -> bool {
        self.list("").is_ok_and(|listing| listing.complete)
    }

    fn away(&self) -> Vec<crate::NodeStatus> {
        self.list("")
            .map(|listing| listing.away)
            .unwrap_or_default()
    }
}
