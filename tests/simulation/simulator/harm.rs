//! What happens to the nodes between operations, and what each event means to the model.

use std::sync::Arc;

use lrrc::Source;

use super::dice::Dice;
use super::drive::{Drive, MARKER, blank};
use super::history::{Harm, NAMES};
use super::model::{Model, Set};
use super::node::Nodes;
use super::run::{Run, Saved};
use super::world::World;

/// The metadata of a large shard, with its padding.
const HEAD: usize = 4096;

impl Run<'_> {
    pub fn wipe(&mut self, node: usize) {
        let site = &mut self.nodes.world().sites[node];
        (site.drive, site.foreign) = (Drive::default(), false);
        self.impostors &= !(1 << node);
        self.model.wipe(1 << node);
    }

    pub fn replace_with_foreign(&mut self, node: usize) {
        self.wipe(node);
        let other = Nodes::create(self.model.layout, 0, self.other_process());
        other.open(8).unwrap().put(NAMES[0], "foreign").unwrap();
        let mut drive = other.world().sites[node].drive.clone();
        drive.sync_all();
        let site = &mut self.nodes.world().sites[node];
        (site.drive, site.foreign) = (drive, true);
        self.model.foreign |= 1 << node;
        self.has_met_foreigner = true;
    }

    fn other_process(&self) -> u64 {
        let mut world = self.nodes.world();
        world.process += 1;
        world.process << 32
    }

    pub fn can_be_saved(&self, node: usize) -> bool {
        (self.model.unmarked | self.impostors) >> node & 1 == 0
    }

    pub fn save(&mut self, node: usize) {
        let site = &mut self.nodes.world().sites[node];
        site.copy.insert(site.drive.clone()).sync_all();
        self.saved[node] = Saved {
            is_harmed: self.model.harmed >> node & 1 == 1,
            is_clone: self.model.clones >> node & 1 == 1,
        };
    }

    pub fn save_from_clone(&mut self, node: usize, writes: &[(usize, Option<usize>)]) {
        let drives = Vec::from_iter(
            self.nodes
                .world()
                .sites
                .iter()
                .map(|site| site.drive.clone()),
        );
        let clone = Nodes::new(drives, self.history.buckets, self.other_process());
        let Ok(store) = clone.open(self.history.packet_bytes) else {
            return;
        };
        for &(name, size) in writes {
            // A clone of a store that is short of nodes may refuse, and is then a plain copy.
            let _ = match size.map(|size| Arc::new(self.nodes.world().dice.bytes(size))) {
                Some(bytes) => {
                    self.model.entries[name].past.push(Some(Arc::clone(&bytes)));
                    store
                        .put_with(NAMES[name], Source::Bytes(&bytes), &self.put_options())
                        .map(drop)
                }
                None => store.delete(NAMES[name]).map(drop),
            };
        }
        self.save(node);
        let drive = clone.world().sites[node].drive.clone();
        self.nodes.world().sites[node].copy.insert(drive).sync_all();
        self.saved[node].is_clone = true;
    }

    pub fn put_back(&mut self, node: usize) {
        let Some(copy) = self.nodes.world().sites[node].copy.clone() else {
            return;
        };
        let Saved {
            is_harmed,
            is_clone,
        } = self.saved[node];
        let change = |model: &mut Model| model.put_back(1 << node, is_harmed, is_clone);
        let clones = (self.model.clones | Set::from(is_clone) << node).count_ones() as usize;
        if self.may(change) && clones <= self.model.outvoted() {
            change(&mut self.model);
            let site = &mut self.nodes.world().sites[node];
            (site.drive, site.foreign) = (copy, false);
            self.has_rotten_packets = true;
        }
    }

    pub fn rot_marker(&mut self, node: usize) {
        self.nodes.world().rot_marker(node);
        self.model.unmark(1 << node);
    }

    pub fn rot(&mut self, node: usize, harm: Harm) {
        let Some(Rotted { name, commit_donor }) = self.nodes.world().rot(node, harm) else {
            return;
        };
        let is_clones_commit = commit_donor.is_some_and(|site| self.model.clones >> site & 1 == 1);
        // Two harms can make a clone: of the names in format 1, which are its catalog, or by giving
        // a node a clone's commit and a false name for it.
        let is_second = self.model.harmed >> node & 1 == 1;
        self.with_clones_commit &= !(Set::from(!is_second) << node);
        self.with_clones_commit |=
            Set::from(is_clones_commit && matches!(harm, Harm::Swap)) << node;
        if is_second && (self.model.format_1 || self.with_clones_commit >> node & 1 == 1) {
            self.model.clones |= 1 << node;
        }
        let is_of_catalog = name.starts_with("00-") || !name[16..].starts_with("0000000000000000");
        match is_of_catalog || matches!(harm, Harm::Rename) {
            true => self.model.harm(1 << node),
            false => self.model.spoil(1 << node),
        }
        let is_seen_from_outside = matches!(
            harm,
            Harm::Truncate | Harm::Remove | Harm::Rename | Harm::Forge
        );
        self.has_rotten_packets |= !is_seen_from_outside;
        self.impostors |= Set::from(matches!(harm, Harm::Swap)) << node;
    }

    pub fn scatter(&mut self, name: usize) {
        let (layout, packet) = (self.model.layout, self.history.packet_bytes);
        let entry = &self.model.entries[name];
        let ([Some(content)], 0, false) = (&entry.possible[..], entry.spoiled, entry.scattered)
        else {
            return;
        };
        // It needs a stripe for each node, and an extent of its own.
        let (m, columns) = (layout.file_packets(), layout.node_packets());
        let is_large = content.len() >= layout.n() * m * packet && content.len() > 64 * packet;
        if !is_large || !self.model.is_promised(name) || self.model.absent() != 0 {
            return;
        }
        let version = format!("-{}.s", self.store.stat(NAMES[name]).unwrap().version);
        let column = content.len().div_ceil(m) + 8 * content.len().div_ceil(m * packet);
        let world = &mut *self.nodes.world();
        let turn = world.dice.below(layout.n());
        for (index, site) in world.sites.iter_mut().enumerate() {
            for (_, file) in (site.drive.objects().iter()).filter(|e| e.0.contains(&version)) {
                site.drive.files[*file].alter(|bytes| {
                    // Where the first slots are, as docs/format.md has it.
                    let metadata = usize::from(u16::from_le_bytes([bytes[12], bytes[13]]));
                    let is_large =
                        column.min(256 * (packet + 8)) >= metadata.next_multiple_of(HEAD);
                    let first_slot = if is_large { columns * column } else { metadata };
                    bytes[first_slot + (index + turn) % layout.n() * (packet + 8)] ^= 1;
                });
            }
        }
        self.model.entries[name].scattered = true;
        self.has_rotten_packets = true;
    }
}

/// A file that has been harmed.
pub struct Rotted {
    name: String,
    /// The node whose commit it would get in a swap, if it would get a commit.
    commit_donor: Option<usize>,
}

impl World {
    pub fn rot_marker(&mut self, node: usize) {
        let (drive, dice) = (&mut self.sites[node].drive, &mut self.dice);
        match drive.names.get(MARKER).filter(|_| dice.one_in(2)) {
            Some(&file) => drive.files[file].alter(|bytes| blank(bytes, 20..30)),
            None => drive.lose(MARKER),
        }
    }

    /// Harms one of the node's shards or files of the catalog, if it has any.
    pub fn rot(&mut self, node: usize, harm: Harm) -> Option<Rotted> {
        let dice = &mut self.dice;
        let site = dice.below(self.sites.len());
        let donor = &self.sites[site].drive;
        let (donor, commit_donor) = match &donor.objects()[..] {
            [] => (Arc::default(), None),
            objects => {
                let (name, index) = dice.pick(objects);
                let bytes = Arc::clone(&donor.files[index].written);
                (bytes, name.ends_with(".commit").then_some(site))
            }
        };
        let drive = &mut self.sites[node].drive;
        let objects @ [_, ..] = &drive.objects()[..] else {
            return None;
        };
        let (name, index) = dice.pick(objects);
        let file = &mut drive.files[index];
        // The padding after the metadata would otherwise take most of the hits.
        let size = file.written.len();
        let at = match dice.below(4) {
            0 => dice.below(size.clamp(1, 128)),
            1 | 2 if size > HEAD => HEAD + dice.below(size - HEAD),
            _ => dice.below(size.max(1)),
        };
        let span = dice.pick(&[9, 40, 200, 5000]);
        match harm {
            Harm::Flip if at < size => file.alter(|bytes| bytes[at] ^= 1 << dice.below(8)),
            Harm::Zero => file.alter(|bytes| blank(bytes, at..at + span)),
            Harm::BadSector if at < size => file.bad_sector = Some(at),
            Harm::Truncate => file.alter(|bytes| bytes.truncate(at)),
            Harm::Swap => file.alter(|bytes| bytes.clone_from(&donor)),
            Harm::Remove => drive.lose(&name),
            Harm::Rename => {
                let other = with_another_digit(&name, dice);
                drive.lose(&name);
                drive.plant(&other, index);
            }
            Harm::Forge => drive.plant_bytes(&later_name(&name, node, dice), Vec::new()),
            _ => file.alter(|bytes| bytes.extend(dice.bytes(span))),
        }
        Some(Rotted { name, commit_donor })
    }
}

/// The counter is the likeliest to change, since that is what orders writes.
fn with_another_digit(name: &str, dice: &mut Dice) -> String {
    let (start, end) = (name.find('-').unwrap(), name.rfind('-').unwrap());
    let at = match dice.one_in(3) {
        true => dice.pick(&[1, 5, end + 1, end + 9]),
        false => start + 1 + dice.below(end - start - 1),
    };
    let mut bytes = name.as_bytes().to_vec();
    let others = Vec::from_iter((b'1'..=b'9').filter(|&digit| digit != bytes[at]));
    if bytes[at].is_ascii_hexdigit() {
        bytes[at] = dice.pick(&others);
    }
    String::from_utf8(bytes).unwrap()
}

/// Its id is the node's own. More than w nodes with the same false name are believed.
fn later_name(name: &str, node: usize, dice: &mut Dice) -> String {
    let [key, counter, _] = name.splitn(3, '-').collect::<Vec<_>>()[..] else {
        unreachable!("{name} has three parts");
    };
    let lead = dice.pick(&[1, 2, 1000, u64::MAX]);
    let counter = counter.parse().unwrap_or(u64::MAX).saturating_add(lead);
    let role = match key {
        "00" => dice.pick(&["commit", "intent", "run"]),
        _ => dice.pick(&["deleted", "shard", "commit"]),
    };
    format!("{key}-{counter}-0123456789abcde{node:x}.{role}")
}
