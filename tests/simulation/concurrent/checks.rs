//! Checks and repairs, and what they may report beside other processes.

use lrrc::{Error, RepairOptions, Result, VerifyOptions};

use super::client::Client;
use super::shared::Damage;

fn advises_new_catalog(notes: &[String]) -> bool {
    notes.iter().any(|note| note.contains("rebuild-catalog"))
}

impl Client {
    fn is_sound(&self) -> bool {
        self.shared.damage.get() == Damage::None
    }

    /// Without claims, a write that is under way looks like one that was cut off.
    fn can_see_writers(&self) -> bool {
        self.shared.setting.without_claims == 0
    }

    pub fn verify(&self, quick: bool) -> Result<()> {
        let health = self.heard(self.store.verify(&VerifyOptions::new().quick(quick)))?;
        assert!(
            health.is_recoverable(),
            "a check calls data lost: {health:?}"
        );
        if !self.is_sound() {
            return Ok(());
        }
        self.shared.sound_checks.update(|count| count + 1);
        let (notes, objects) = (&health.notes, &health.objects);
        assert!(!advises_new_catalog(notes), "a check advises: {notes:?}");
        assert!(
            objects.is_empty(),
            "a check faults sound objects: {objects:?}"
        );
        if self.can_see_writers() {
            let faulted = health.nodes.iter().find(|node| !node.is_healthy());
            assert!(
                faulted.is_none(),
                "a check faults a sound node: {faulted:?}"
            );
            assert_eq!(health.leftover_files, 0, "a check finds leftovers");
        }
        Ok(())
    }

    pub fn dry_run(&self) -> Result<()> {
        let report = self.heard(self.store.repair(&RepairOptions::new().dry_run(true)))?;
        assert!(
            report.lost.is_empty(),
            "a dry run calls data lost: {report:?}"
        );
        if !self.is_sound() {
            return Ok(());
        }
        self.shared.sound_checks.update(|count| count + 1);
        let has_work = !report.nodes.is_empty() || report.files_removed > 0;
        let is_false = !report.is_complete()
            || advises_new_catalog(&report.notes)
            || report.objects_repaired > 0
            || (has_work && self.can_see_writers());
        assert!(!is_false, "a dry run faults a sound store: {report:?}");
        Ok(())
    }

    pub fn repair(&self, options: &RepairOptions) -> Result<()> {
        let shared = &self.shared;
        let ended_before = shared.repairs_ended.get();
        shared.repairs_begun.update(|count| count + 1);
        let report = self.heard(self.store.repair(options));
        shared.repairs_ended.update(|count| count + 1);
        let has_met_another = shared.repairs_begun.get() > ended_before + 1;
        if has_met_another && matches!(report, Err(Error::Locked { .. })) {
            return Ok(());
        }
        let report = report?;
        assert!(
            report.lost.is_empty(),
            "a repair calls data lost: {report:?}"
        );
        assert!(
            report.is_complete() || shared.damage.get() == Damage::Failure,
            "a repair leaves work undone: {report:?}"
        );
        assert!(
            !(self.is_sound() && advises_new_catalog(&report.notes)),
            "a repair advises: {:?}",
            report.notes
        );
        Ok(())
    }
}
