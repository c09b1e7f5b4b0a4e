//! The clients and commands of a round, each of which notes what it asked and what it was told.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::net::SocketAddr;
use std::os::unix::process::ExitStatusExt;
use std::process::Output;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, RwLock};
use std::thread::sleep;
use std::time::Duration;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use s3s::crypto::{Checksum, Md5};
use serde_json::Value as Json;

use crate::client::{Request, Response, UnderWay};
use crate::files::bytes;
use crate::model::{Event, NEVER, State, Step, Value};
use crate::rig::{Gateway, PATIENT, Rig, said};

pub const SHARED_KEYS: [&str; 3] = ["bucket/a", "bucket/b", "bucket/c"];
/// Two go in packs, and one has an extent of its own. The last is for slow puts: it is so long that
/// its shards are begun before its end comes.
const SIZES: [usize; 4] = [100, 20_000, 600_000, 9 << 20];
const SLOW: usize = SIZES.len() - 1;
const TRIES: usize = 20;

pub type Histories = BTreeMap<String, Vec<Event>>;

/// What the actors of a round share.
pub struct Round {
    pub rig: Rig,
    gateways: [RwLock<Gateway>; 2],
    clock: AtomicI64,
    ids: AtomicU64,
    histories: Mutex<Histories>,
}

impl Round {
    pub fn new(layout: &str) -> Self {
        let rig = Rig::new(layout);
        Self {
            gateways: [(); 2].map(|()| rig.gateway().into()),
            rig,
            clock: AtomicI64::new(0),
            ids: AtomicU64::new(0),
            histories: Mutex::default(),
        }
    }

    pub fn histories(&self) -> Histories {
        self.histories.lock().unwrap().clone()
    }

    /// Kills a gateway, and puts a new one in its place.
    pub fn replace_gateway(&self, index: usize) {
        let new = self.rig.gateway();
        let mut old = std::mem::replace(&mut *self.gateways[index].write().unwrap(), new);
        let log = old.log();
        assert!(old.is_running() && !log.contains("panicked"), "{log}");
    }

    /// Every call gives a later time than all before it.
    fn now(&self) -> i64 {
        self.clock.fetch_add(1, SeqCst)
    }

    fn note(&self, key: &str, began: i64, ended: i64, step: Step) {
        let mut histories = self.histories.lock().unwrap();
        let event = Event { began, ended, step };
        histories.entry(key.into()).or_default().push(event);
    }

    fn answered(&self, key: &str, began: i64, step: Step) {
        self.note(key, began, self.now(), step);
    }

    fn unanswered(&self, key: &str, began: i64, step: Step) {
        self.note(key, began, NEVER, step);
    }
}

fn content(id: u64) -> Vec<u8> {
    let size = SIZES[id as usize % SIZES.len()];
    [&id.to_le_bytes()[..], &bytes(id, size)].concat()
}

/// The id of some content, of which every byte must be right.
fn id_of(found: &[u8]) -> u64 {
    let id = u64::from_le_bytes(*found.first_chunk().expect("a read gave too few bytes"));
    assert!(found == content(id), "a read gave wrong bytes");
    id
}

/// What a get has found.
pub struct Seen {
    value: Value,
    e_tag: String,
}

pub struct Actor<'a> {
    round: &'a Round,
    random: ChaCha8Rng,
    /// The name of its own file, and the start of its own keys.
    name: String,
    /// The gateway to ask for as long as it answers.
    preferred: Option<SocketAddr>,
}

impl<'a> Actor<'a> {
    pub fn new(round: &'a Round, seed: u64, number: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        random.set_stream(number);
        let name = format!("actor-{number}");
        Self {
            round,
            random,
            name,
            preferred: None,
        }
    }

    fn below(&mut self, limit: usize) -> usize {
        self.random.next_u32() as usize % limit
    }

    fn pause(&mut self, most_millis: usize) {
        sleep(Duration::from_micros(self.below(1000 * most_millis) as u64));
    }

    fn new_value(&mut self, has_md5: bool) -> Value {
        let size = self.below(SLOW);
        self.new_value_of_size(size, has_md5)
    }

    /// `size` is an index of `SIZES`.
    fn new_value_of_size(&mut self, size: usize, has_md5: bool) -> Value {
        let id = self.round.ids.fetch_add(1, SeqCst) * SIZES.len() as u64 + size as u64;
        Value { id, has_md5 }
    }

    fn shared_key(&mut self) -> &'static str {
        SHARED_KEYS[self.below(SHARED_KEYS.len())]
    }

    fn any_gateway(&mut self) -> SocketAddr {
        let index = self.below(self.round.gateways.len());
        self.round.gateways[index].read().unwrap().address
    }

    /// Does one thing through the gateways.
    pub fn act_as_client(&mut self) {
        let key = self.shared_key();
        match self.below(12) {
            0 | 1 => self.put(key),
            2 => self.put_slowly(key),
            3 | 4 => self.put_if_unchanged(key),
            5 => self.upload(key),
            6 => self.copy_onto_itself(key),
            7 => self.write(key, &Request::new("DELETE", key), None),
            // Nothing replaces this, so that its loss would show at the end.
            8 => self.put(&format!("bucket/{}-{}", self.name, self.round.now())),
            _ => _ = self.get(key),
        }
    }

    fn send(&mut self, request: &Request) -> Option<Response> {
        let any = self.any_gateway();
        let response = judge(request.send(self.preferred.unwrap_or(any)));
        if response.is_none() {
            self.preferred = None;
        }
        response
    }

    /// Sends a request until it is answered, as S3 clients do.
    fn insist(&mut self, request: &Request) -> Response {
        let response = (0..TRIES).find_map(|_| self.send(request));
        response.expect("no gateway answers")
    }

    pub fn get(&mut self, key: &str) -> Option<Seen> {
        let began = self.round.now();
        let response = self.insist(&Request::new("GET", key));
        let seen = response.is_ok().then(|| {
            let e_tag = response.header("etag").to_owned();
            let has_md5 = e_tag.trim_matches('"') == hex::encode(Md5::checksum(&response.body));
            let id = id_of(&response.body);
            let value = Value { id, has_md5 };
            Seen { value, e_tag }
        });
        let state = seen.as_ref().map(|seen| seen.value);
        self.round.answered(key, began, Step::Read(state));
        seen
    }

    fn put(&mut self, key: &str) {
        let value = self.new_value(true);
        self.write(key, &Request::put(key, content(value.id)), Some(value));
    }

    /// Holds back a put's last byte, and meanwhile writes the key through the same gateway.
    fn put_slowly(&mut self, key: &str) {
        let value = self.new_value_of_size(SLOW, true);
        let request = Request::put(key, content(value.id));
        let address = self.any_gateway();
        let began = self.round.now();
        let under_way = request.begin(address);
        self.pause(300);
        self.preferred = Some(address);
        self.put_if_unchanged(key);
        self.preferred = None;
        match judge(under_way.and_then(UnderWay::finish)) {
            Some(response) => {
                assert!(response.is_ok(), "{}", response.text());
                self.round.answered(key, began, Step::Write(Some(value)));
            }
            None => self.round.unanswered(key, began, Step::Write(Some(value))),
        }
        self.get(key);
    }

    /// Each try is an operation of its own, since each may take effect.
    fn write(&mut self, key: &str, request: &Request, to: State) {
        for _ in 0..TRIES {
            let began = self.round.now();
            if let Some(response) = self.send(request) {
                assert!(response.is_ok(), "{}", response.text());
                return self.round.answered(key, began, Step::Write(to));
            }
            self.round.unanswered(key, began, Step::Write(to));
        }
        panic!("no gateway takes a write");
    }

    fn put_if_unchanged(&mut self, key: &str) {
        let seen = self.get(key);
        let value = self.new_value(true);
        let request = Request::put(key, content(value.id));
        let request = match &seen {
            Some(seen) => request.header("if-match", &seen.e_tag),
            None => request.header("if-none-match", "*"),
        };
        self.swap(key, &request, seen.map(|seen| seen.value), Some(value));
    }

    fn swap(&mut self, key: &str, request: &Request, from: State, to: State) {
        for _ in 0..TRIES {
            let began = self.round.now();
            let step = match self.send(request) {
                Some(response) if response.is_ok() => Step::Swap { from, to },
                Some(_) => Step::Refused(from),
                None => {
                    self.round
                        .unanswered(key, began, Step::TrySwap { from, to });
                    continue;
                }
            };
            return self.round.answered(key, began, step);
        }
        panic!("no gateway takes a conditional write");
    }

    /// Without a condition on its destination, a copy is a read and then a write.
    fn copy_onto_itself(&mut self, key: &str) {
        let Some(Seen { value, e_tag }) = self.get(key) else {
            return;
        };
        let request = Request::new("PUT", key)
            .header("x-amz-copy-source", key)
            .header("x-amz-copy-source-if-match", &e_tag)
            .header("x-amz-metadata-directive", "REPLACE");
        let from = Some(value);
        let to = Some(Value {
            has_md5: true,
            ..value
        });
        if self.below(2) == 0 {
            return self.swap(key, &request.header("if-match", e_tag), from, to);
        }
        let began = self.round.now();
        match self.send(&request) {
            Some(response) if response.is_ok() => {
                self.round.answered(key, began, Step::Read(from));
                self.round.answered(key, began, Step::Write(to));
            }
            Some(_) => self.round.answered(key, began, Step::Refused(from)),
            None => self.round.unanswered(key, began, Step::Write(to)),
        }
    }

    /// However often it is asked to, an upload completes only once.
    fn upload(&mut self, key: &str) {
        let value = self.new_value(false);
        let content = content(value.id);
        let id = self.insist(&Request::begin_upload(key)).element("UploadId");
        let mut e_tags = Vec::new();
        for (number, part) in (1..).zip(content.chunks(content.len() / 2 + 1)) {
            let response = self.insist(&Request::part(key, &id, number, part));
            assert!(response.is_ok(), "{}", response.text());
            e_tags.push(response.header("etag").to_owned());
        }
        let request = Request::complete(key, &id, &e_tags);
        let began = self.round.now();
        let first = self.send(&request);
        let is_repeated = first.is_none();
        let response = first.unwrap_or_else(|| self.insist(&request));
        if response.is_ok() && response.element("Code").is_empty() {
            self.round.answered(key, began, Step::Write(Some(value)));
        } else {
            // An earlier try has completed it, and another write has replaced the object since.
            assert!(is_repeated, "{}", response.text());
            self.round.unanswered(key, began, Step::Write(Some(value)));
        }
    }

    /// Runs a command, and kills one in four at some moment. `None` if that ended it.
    fn run(&mut self, line: &str) -> Option<Output> {
        let line = format!("{line} --json {PATIENT}");
        let mut child = self.round.rig.command(&line).spawn().unwrap();
        if self.below(4) == 0 {
            self.pause(150);
            child.kill().unwrap();
        }
        let output = child.wait_with_output().unwrap();
        let is_killed = output.status.signal() == Some(9);
        (!is_killed).then_some(output)
    }

    /// Does one thing on the command line.
    pub fn act_as_user(&mut self) {
        let key = self.shared_key();
        let file = self.name.clone();
        let path = self.round.rig.path(&file);
        let began = self.round.now();
        let (line, to) = match self.below(4) {
            0 => return self.decode(key),
            1 => (format!("rm vault {key}"), None),
            _ => {
                let value = self.new_value(false);
                fs::write(path, content(value.id)).unwrap();
                (format!("encode vault {file} --name {key}"), Some(value))
            }
        };
        match self.run(&line) {
            None => self.round.unanswered(key, began, Step::Write(to)),
            Some(output) if output.status.success() => {
                self.round.answered(key, began, Step::Write(to))
            }
            Some(output) => {
                assert!(
                    to.is_none() && failure(&output) == "not_found",
                    "{line}\n{}",
                    said(&output)
                );
                self.round.answered(key, began, Step::Read(None));
            }
        }
    }

    fn decode(&mut self, key: &str) {
        let began = self.round.now();
        let Some(output) = self.run(&format!("decode vault {key} -o {} --force", self.name)) else {
            return;
        };
        if output.status.success() {
            let id = id_of(&fs::read(self.round.rig.path(&self.name)).unwrap());
            return self.round.answered(key, began, Step::ReadContent(id));
        }
        match failure(&output).as_str() {
            "not_found" => self.round.answered(key, began, Step::Read(None)),
            "replaced" => {}
            _ => panic!("decode {key}\n{}", said(&output)),
        }
    }

    /// Checks or repairs the store. A writer that was killed may have left a repair some work.
    pub fn act_as_keeper(&mut self) {
        let line = ["verify vault", "repair vault"][self.below(2)];
        if let Some(output) = self.run(line) {
            assert!(
                matches!(output.status.code(), Some(0 | 1)),
                "{line}\n{}",
                said(&output)
            );
        }
        self.pause(200);
    }

    pub fn act_as_killer(&mut self) {
        self.pause(1500);
        let index = self.below(self.round.gateways.len());
        self.round.replace_gateway(index);
    }
}

/// The answer to a request. `None` if the request may or may not have been carried out.
fn judge(outcome: io::Result<Response>) -> Option<Response> {
    let response = outcome.ok()?;
    let is_expected = response.is_ok() || [404, 412, 503].contains(&response.status);
    assert!(is_expected, "{} {}", response.status, response.text());
    (response.status != 503).then_some(response)
}

/// The kind of failure of a command that must have exited 4.
fn failure(output: &Output) -> String {
    assert_eq!(output.status.code(), Some(4), "{}", said(output));
    let json: Json = serde_json::from_slice(&output.stdout).unwrap();
    let kind = json["kind"].as_str().or(json["failed"][0]["kind"].as_str());
    kind.unwrap().to_owned()
}
