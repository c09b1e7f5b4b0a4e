//! What each fault does to the nodes and the processes.

use super::plan::Fault;
use super::run::Run;
use super::shared::Damage;
use crate::simulator::dice::Dice;
use crate::simulator::drive::{BLOCK, Drive};
use crate::simulator::history::Mishap;
use crate::simulator::trace::label;

/// Other data fills only a disk whose reserve is whole. No store could get out of one without.
const RESERVE_BYTES: usize = 512 << 10;

impl Run {
    /// Sets off a fault of the task that `actor` has in `process`.
    pub fn strike(&mut self, actor: usize, process: u64, fault: Fault) {
        (self.shared).trace(format_args!("{fault:?} at {}", label(process)));
        match fault {
            Fault::Stall(answers) => self.schedule.stall(actor, answers),
            Fault::Kill => self.kill(actor),
            Fault::PowerLoss => {
                (0..self.actors.len()).for_each(|actor| self.kill(actor));
                self.shared.nodes.world().lose_power();
                self.shared.journal().note_loss();
                self.shared.note_damage(Damage::PowerLoss);
            }
            _ => self.strike_nodes(process, fault),
        }
    }

    fn strike_nodes(&mut self, process: u64, fault: Fault) {
        let world = &mut *self.shared.nodes.world();
        let sites = &mut world.sites;
        match fault {
            Fault::Leave(node) => sites[node].disconnect(),
            Fault::Return(node) => sites[node].away = false,
            Fault::Wipe(node) => {
                sites[node].drive.wipe();
                sites[node].drive.was_locked = world.dice.one_in(2);
                sites[node].holds.remove_all_files();
            }
            Fault::Rot(node) => rot(&mut sites[node].drive, &mut world.dice),
            Fault::Error(node) => sites[node].mishap = Some((0, Mishap::Error)),
            Fault::Fill { nodes, blocks } => {
                for (index, site) in sites.iter_mut().enumerate() {
                    if nodes >> index & 1 == 1 && reserve(&site.drive) >= RESERVE_BYTES {
                        site.drive.capacity = Some(site.drive.used_bytes() + blocks * BLOCK);
                        self.outcome.filled_disks += 1;
                    }
                }
            }
            Fault::Free => world.make_room(),
            Fault::RemoveLock => sites.iter_mut().for_each(|s| s.holds.remove_lock_file()),
            Fault::HideClaims => world.unseen.push(process),
            Fault::Stall(_) | Fault::Kill | Fault::PowerLoss => unreachable!("it strikes no node"),
        }
        self.shared.note_damage(Damage::Failure);
        let mut journal = self.shared.journal();
        match fault {
            Fault::Leave(_) | Fault::Wipe(_) | Fault::Rot(_) | Fault::Error(_) => {
                journal.note_loss();
                journal.may_overlook_commits = true;
            }
            Fault::RemoveLock => journal.may_overlook_commits = true,
            _ => {}
        }
    }

    /// Ends the actor's process. What it was doing runs on to its end, with every call failing.
    fn kill(&mut self, actor: usize) {
        let Some(client) = self.actors[actor].client.take() else {
            return;
        };
        self.shared.nodes.world().kill(client.process);
        self.shared.journal().end_writes(client.process);
        self.shared.note_damage(Damage::Kill);
        let Some(mut running) = self.actors[actor].running.take() else {
            return;
        };
        self.outcome.cut_off += usize::from(!running.coroutine.is_finished());
        while !running.coroutine.is_finished() {
            self.count_call();
            running.coroutine.resume();
        }
        self.schedule.note_answer();
        let of_nodes = running.faults.into_iter().map(|(_, fault)| fault);
        for fault in of_nodes.filter(|fault| fault.is_of_nodes()) {
            self.strike(actor, client.process, fault);
        }
    }
}

fn reserve(drive: &Drive) -> usize {
    let files = drive.names.iter();
    let files = files.filter(|(name, _)| name.starts_with("lrrc-reserve"));
    files
        .map(|(_, &file)| drive.files[file].written.len())
        .sum()
}

fn rot(drive: &mut Drive, dice: &mut Dice) {
    let objects @ [_, ..] = &drive.objects()[..] else {
        return;
    };
    let (name, file) = dice.pick(objects);
    let size = drive.files[file].written.len();
    if size == 0 || dice.one_in(3) {
        drive.lose(&name);
    } else {
        drive.files[file].alter(|bytes| bytes[dice.below(size)] ^= 1);
    }
}
