//! One process: it calls its store, and writes the answers into the journal.

use std::io::Write;
use std::rc::Rc;
use std::time::Duration;

use lrrc::{
    Condition, Error, ObjectInfo, PutOptions, RepairOptions, Result, Source, Store, Written,
};

use super::journal::{Found, Journal, Value};
use super::plan::Op;
use super::shared::{Damage, Shared};
use crate::simulator::history::NAMES;
use crate::simulator::trace::label;

/// Longer than any stall, since waiting is counted in pauses.
const LONG_WAIT: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub struct Client {
    pub store: Store,
    pub process: u64,
    pub shared: Rc<Shared>,
}

/// A put that is about to be made.
struct NewPut {
    number: usize,
    content: Vec<u8>,
    options: PutOptions,
}

/// `None` for an object that is not found.
pub fn if_found<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::NotFound { .. }) => Ok(None),
        other => other.map(Some),
    }
}

impl Client {
    pub fn start(shared: &Rc<Shared>) -> Self {
        let setting = shared.setting;
        let wait = LONG_WAIT * u32::from(setting.waits_for_lock);
        let store = shared.nodes.open_waiting(setting.packet_bytes, wait);
        Self {
            store: store.expect("the store cannot be opened"),
            process: shared.nodes.world().process,
            shared: Rc::clone(shared),
        }
    }

    /// Runs `op`, and panics if it fails without a cause.
    pub fn run(&self, op: &Op) {
        if let Err(error) = self.attempt(op) {
            let process = label(self.process);
            assert!(
                self.may_fail(op, &error),
                "{op:?} of {process} failed: {error}"
            );
        }
    }

    pub fn attempt(&self, op: &Op) -> Result<()> {
        let process = label(self.process);
        self.shared.trace(format_args!("{process} begins {op:?}"));
        let result = self.call(op);
        self.shared.journal().end_writes(self.process);
        if !self.is_killed() {
            let answer = result.as_ref().map_err(Error::to_string);
            (self.shared).trace(format_args!("{process} ends {op:?}: {answer:?}"));
        }
        result
    }

    fn is_killed(&self) -> bool {
        self.shared.nodes.world().killed.contains(&self.process)
    }

    /// The answer of a process that was killed reaches nobody.
    pub fn heard<T>(&self, answer: Result<T>) -> Result<T> {
        if self.is_killed() {
            return Err(Error::Cancelled);
        }
        answer
    }

    fn may_fail(&self, op: &Op, error: &Error) -> bool {
        let has_failure = self.shared.damage.get() == Damage::Failure && !op.is_read_only();
        match error {
            _ if self.is_killed() => true,
            Error::Unrecoverable { .. } | Error::CatalogLost { .. } => false,
            Error::Locked { .. } => has_failure || self.shared.setting.without_claims != 0,
            _ => has_failure,
        }
    }

    fn call(&self, op: &Op) -> Result<()> {
        let repair = RepairOptions::new();
        match *op {
            Op::Put(name, size) => self.put(name, size, Condition::Always, Found::Anything),
            Op::Stream(name, size) => self.stream(name, size),
            Op::Abandon(name, size) => self.fill_writer(name, &self.new_put(size)).map(drop),
            Op::PutIfAbsent(name, size) => {
                self.put(name, size, Condition::Absent, Found::Exactly(None))
            }
            Op::Update(name, size) => self.update(name, size),
            Op::Delete(name) => self.delete(name),
            Op::Batch(ref items) => self.batch(items, false),
            Op::Resume(ref items) => self.batch(items, true),
            Op::Get(name) => self.get(name),
            Op::List => self.list(),
            Op::Verify => self.verify(false),
            Op::QuickVerify => self.verify(true),
            Op::DryRun => self.dry_run(),
            Op::Repair => self.repair(&repair),
            Op::QuickRepair => self.repair(&repair.quick(true)),
            Op::Rebuild => self.repair(&repair.nodes(self.shared.layout.nodes())),
        }
    }

    fn new_put(&self, size: usize) -> NewPut {
        let mut journal = self.shared.journal();
        let number = journal.add_put(size);
        let mut options = PutOptions::new().modified(Journal::modified(number));
        if self.shared.setting.padding > 0 {
            options = options.attribute("padding", " ".repeat(self.shared.setting.padding));
        }
        NewPut {
            number,
            content: journal.content(number),
            options,
        }
    }

    fn begin_write(&self, name: usize, found: Found, value: Value) -> usize {
        (self.shared.journal()).begin_write(self.process, name, found, value)
    }

    fn value_of(&self, info: Option<&ObjectInfo>) -> Value {
        info.map(|info| self.shared.journal().put_with_info(info))
    }

    fn note_read(&self, name: usize, began: u64, value: Value) -> usize {
        let process = label(self.process);
        (self.shared).trace(format_args!("{process} finds name {name} at {value:?}"));
        (self.shared.journal()).add_read(self.process, name, began, value)
    }

    /// Notes that a write changed nothing, because of what it `found`.
    fn note_unchanged(&self, entry: usize, found: Found) {
        let process = label(self.process);
        (self.shared).trace(format_args!(
            "{process} finds {found:?}, and changes nothing"
        ));
        let mut journal = self.shared.journal();
        let entry = journal.acknowledge(entry);
        entry.found = found;
        entry.leaves = None;
        self.shared.unchanged_answers.update(|count| count + 1);
    }

    fn note_written(&self, entry: usize, written: &Written) {
        let value = self.value_of(Some(&written.object));
        let replaced = self.value_of(written.replaced.as_ref());
        let process = label(self.process);
        (self.shared).trace(format_args!(
            "{process} replaces {replaced:?} with {value:?}"
        ));
        let mut journal = self.shared.journal();
        let entry = journal.acknowledge(entry);
        assert_eq!(entry.leaves, Some(value), "a put reports another's object");
        assert!(entry.found.allows(replaced), "a condition was ignored");
        entry.found = Found::Exactly(replaced);
    }

    /// `expected` is what the `condition` asks for.
    fn put(&self, name: usize, size: usize, condition: Condition, expected: Found) -> Result<()> {
        let put = self.new_put(size);
        let entry = self.begin_write(name, expected, Some(put.number));
        let options = put.options.condition(condition);
        let source = Source::Bytes(&put.content);
        match self.heard(self.store.put_with(NAMES[name], source, &options)) {
            Err(Error::ConditionFailed { exists, .. }) => {
                let found = match (expected, exists) {
                    (Found::Exactly(None), true) => Found::Present,
                    (Found::Exactly(Some(put)), true) => Found::OtherThan(put),
                    (Found::Exactly(Some(_)), false) => Found::Exactly(None),
                    _ => panic!("a condition that holds is said to fail"),
                };
                self.note_unchanged(entry, found);
            }
            written => self.note_written(entry, &written?),
        }
        Ok(())
    }

    fn update(&self, name: usize, size: usize) -> Result<()> {
        let began = self.shared.journal().now();
        let info = self.heard(if_found(self.store.stat(NAMES[name])))?;
        let value = self.value_of(info.as_ref());
        self.note_read(name, began, value);
        let condition = info.map_or(Condition::Absent, |info| Condition::Version(info.version));
        self.put(name, size, condition, Found::Exactly(value))
    }

    fn fill_writer(&self, name: usize, put: &NewPut) -> Result<lrrc::Writer> {
        let mut writer = self.store.writer(NAMES[name], &put.options)?;
        let written = writer.write_all(&put.content);
        written.map_err(|error| error.downcast::<Error>().unwrap())?;
        Ok(writer)
    }

    fn stream(&self, name: usize, size: usize) -> Result<()> {
        let put = self.new_put(size);
        let entry = self.begin_write(name, Found::Anything, Some(put.number));
        let written = self.heard(self.fill_writer(name, &put)?.finish())?;
        self.note_written(entry, &written);
        Ok(())
    }

    fn delete(&self, name: usize) -> Result<()> {
        let entry = self.begin_write(name, Found::Present, None);
        match self.heard(if_found(self.store.delete(NAMES[name])))? {
            Some(_) => _ = self.shared.journal().acknowledge(entry),
            None => self.note_unchanged(entry, Found::Exactly(None)),
        }
        Ok(())
    }

    fn batch(&self, items: &[(usize, Option<usize>)], is_resumed: bool) -> Result<()> {
        let began = self.shared.journal().now();
        let batch = self.heard(self.store.batch())?;
        let mut writes = Vec::new();
        let mut unchanged = Vec::new();
        let sizes = items.iter().filter_map(|(_, size)| *size);
        let is_small = |size: &usize| *size <= 64 * self.shared.setting.packet_bytes;
        if !sizes.clone().all(|size| is_small(&size)) {
            let small = sizes.filter(is_small).count();
            self.shared.beside_large.update(|count| count + small);
        }
        for &(name, size) in items {
            let Some(size) = size else {
                match self.heard(if_found(batch.delete(NAMES[name])))? {
                    Some(()) => writes.push(self.begin_write(name, Found::Anything, None)),
                    None => unchanged.push((name, None)),
                }
                continue;
            };
            if is_resumed && let Some(info) = self.heard(batch.settled(NAMES[name]))? {
                unchanged.push((name, self.value_of(Some(&info))));
                continue;
            }
            let put = self.new_put(size);
            writes.push(self.begin_write(name, Found::Anything, Some(put.number)));
            self.heard(batch.put(NAMES[name], Source::Bytes(&put.content), &put.options))?;
        }
        self.heard(batch.finish())?;
        for entry in writes {
            self.shared.journal().acknowledge(entry);
        }
        for (name, value) in unchanged {
            self.note_unchanged(self.note_read(name, began, value), Found::Exactly(value));
        }
        Ok(())
    }

    fn get(&self, name: usize) -> Result<()> {
        let began = self.shared.journal().now();
        let content = self.heard(if_found(self.store.get(NAMES[name])));
        // A bucket does not keep an open file that is removed, as `Object` says.
        let may_be_gone = self.shared.setting.buckets != 0
            && self.shared.journal().was_written_since(name, began);
        if may_be_gone && matches!(content, Err(Error::Unrecoverable { .. })) {
            return Ok(());
        }
        let value = content?.map(|content| self.shared.journal().put_with_content(&content));
        self.note_read(name, began, value);
        Ok(())
    }

    fn list(&self) -> Result<()> {
        let began = self.shared.journal().now();
        let listing = self.heard(self.store.list(""))?;
        assert!(listing.complete, "a listing is incomplete");
        for (name, text) in NAMES.into_iter().enumerate() {
            let mut objects = listing.objects.iter();
            let info = objects.find(|info| info.name.to_str() == Some(text));
            self.note_read(name, began, self.value_of(info));
        }
        Ok(())
    }
}
