//! A real store on the simulator's nodes, whose files a target can reach.

use crc_fast::crc64_nvme;
use lrrc::{Layout, PutOptions, RepairOptions, Source, Store, VerifyOptions};

use crate::simulator::{dice::Dice, drive::MARKER, node::Nodes};

const LAYOUTS: [&str; 8] = [
    "exact",
    "mbr",
    "rs:4+2",
    "rs:1+2",
    "exact:8,5,3,1",
    "mbr:5,2,2,1",
    "msr:2+2",
    "regen:5,3,4,2",
];

pub fn layout(choice: u8) -> Layout {
    LAYOUTS[usize::from(choice) % LAYOUTS.len()]
        .parse()
        .unwrap()
}

pub fn content(size: usize) -> Vec<u8> {
    Dice::new(0).bytes(size)
}

pub struct Rig {
    nodes: Nodes,
    packet_bytes: usize,
}

impl Rig {
    /// Node i, from 0, is a bucket if bit i of `buckets` is set.
    pub fn new(layout: Layout, buckets: u8, packet_bytes: usize) -> Self {
        let nodes = Nodes::create(layout, buckets.into(), 0);
        Self {
            nodes,
            packet_bytes,
        }
    }

    /// As a new process would.
    pub fn open(&self) -> lrrc::Result<Store> {
        self.nodes.open(self.packet_bytes)
    }

    /// Writes one pack of `count` objects, whose names are `name_bytes` long.
    pub fn put_pack(&self, count: usize, name_bytes: usize) {
        let batch = self.open().unwrap().batch().unwrap();
        let options = PutOptions::new().attribute("key", "value");
        let options = options.modified(std::time::UNIX_EPOCH);
        for index in 0..count {
            let (name, content) = (format!("{index:-<name_bytes$}"), content(index * 5));
            batch.put(name, Source::Bytes(&content), &options).unwrap();
        }
        batch.finish().unwrap();
    }

    /// The oldest file of a node whose name ends so.
    fn find(&self, node: usize, ending: &str) -> usize {
        let files = self.nodes.world().sites[node].drive.objects();
        let found = files.iter().find(|(name, _)| name.ends_with(ending));
        found.expect("the target has written such a file").1
    }

    pub fn alter(&self, node: usize, ending: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let file = self.find(node, ending);
        self.nodes.world().sites[node].drive.files[file].alter(change);
    }

    pub fn lose_marker(&self, node: usize) {
        self.nodes.world().sites[node].drive.lose(MARKER);
    }

    /// The nodes, from 0, whose bits are set in `mask`.
    pub fn nodes_in(&self, mask: u8) -> impl Iterator<Item = usize> + use<> {
        let count = self.nodes.world().sites.len();
        (0..count).filter(move |node| mask >> node & 1 == 1)
    }

    /// Runs everything that reads the store's files. Any of it may fail, but none may panic, hang,
    /// run out of memory or give a wrong byte.
    pub fn exercise(&self) {
        let Ok(store) = self.open() else {
            return;
        };
        let names = read_all(&store);
        for quick in [true, false] {
            let _ = store.verify(&VerifyOptions::new().quick(quick));
        }
        for dry_run in [true, false] {
            let _ = store.repair(&RepairOptions::new().dry_run(dry_run));
        }
        read_all(&store);
        // This merges runs and rewrites packs.
        let _ = store.put([b'z'; 2100], "long");
        for name in names.iter().skip(2).take(4) {
            let _ = store.delete(name);
        }
        read_all(&store);
        let _ = store.repair(&RepairOptions::new().rebuild_catalog(true));
        read_all(&store);
    }
}

/// Whatever the files say, content comes back only with the size and checksum that are claimed.
/// Returns the names that could be listed.
fn read_all(store: &Store) -> Vec<lrrc::Name> {
    let Ok(snapshot) = store.snapshot() else {
        return Vec::new();
    };
    let listed = snapshot.scan("").map_while(Result::ok);
    let names = Vec::from_iter(listed.map(|info| info.name));
    for object in names.iter().flat_map(|name| snapshot.object(name)) {
        let info = object.info();
        let _ = object.read_range(info.size / 2..);
        if let Ok(found) = object.read_range(..) {
            let claimed = (info.size, info.checksum);
            assert_eq!((found.len() as u64, crc64_nvme(&found)), claimed);
        }
    }
    names
}
