//! `lrrc::backend` beside `LocalFileSystem` as a store grows, and synced puts from many threads.
//!
//!     cargo bench --features bench-backend --bench backend -- [--keep DIRECTORY] [OBJECTS]...
//!
//! The default is 10,000 and 1,000,000 objects of 4 KiB, which takes 15 GiB under `$TMPDIR`. With
//! `--keep`, they stay in that directory for the next run.

use std::error::Error;
use std::fs;
use std::path::Path as FilePath;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use lrrc::backend::Backend;
use lrrc::{PutOptions, Source, Store, StoreOptions};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::runtime::Runtime;

type Result<T = ()> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const SMALL: usize = 4096;
const LARGE: usize = 64 << 20;
const IN_A_FOLDER: usize = 10;
const SAMPLES: usize = 3000;

#[derive(Clone, Copy, Debug)]
enum Operation {
    Get,
    Head,
    /// 4 KiB of the large object.
    Range,
    /// The ten names of a folder.
    List,
}

fn main() -> Result {
    let scratch = tempfile::tempdir()?;
    let (mut root, mut counts) = (scratch.path().to_owned(), Vec::new());
    let mut arguments = std::env::args().skip(1);
    while let Some(argument) = arguments.next() {
        match argument.as_str() {
            "--bench" => {}
            "--keep" => root = arguments.next().ok_or("--keep needs a directory")?.into(),
            count => counts.push(count.parse::<usize>()?.max(1).next_multiple_of(IN_A_FOLDER)),
        }
    }
    if counts.is_empty() {
        counts = vec![10_000, 1_000_000];
    }

    let runtime = Runtime::new()?;
    println!("median microseconds, each at another place");
    println!(
        "{:>9} {:6} {:>8} {:>8} {:>6}",
        "objects", "", "lrrc", "local", "ratio"
    );
    for count in counts {
        let directory = root.join(count.to_string());
        fill(&directory, count)?;
        let ours = Backend::new(Store::open(directory.join("vault"))?);
        let local = LocalFileSystem::new_with_prefix(directory.join("local"))?;
        for operation in [
            Operation::Get,
            Operation::Head,
            Operation::Range,
            Operation::List,
        ] {
            let [ours, local] = runtime.block_on(race(operation, [&ours, &local], count))?;
            let (name, ratio) = (format!("{operation:?}").to_lowercase(), ours / local);
            println!("{count:9} {name:6} {ours:8.1} {local:8.1} {ratio:6.2}");
        }
    }

    let backend = Backend::new(Store::create(
        scratch.path().join("puts"),
        Default::default(),
    )?);
    let one = puts_a_second(&runtime, &backend, 1)?;
    let many = puts_a_second(&runtime, &backend, 64)?;
    let gain = many / one;
    println!(
        "synced 4 KiB puts a second: {one:.0} from 1 thread, {many:.0} from 64, {gain:.1} times"
    );
    Ok(())
}

fn folder(number: usize) -> String {
    let folder = number / IN_A_FOLDER;
    format!("{:04}/{:03}", folder / 1000, folder % 1000)
}

fn name(number: usize) -> String {
    format!("{}/{}", folder(number), number % IN_A_FOLDER)
}

fn content(number: usize) -> Vec<u8> {
    (number as u64).to_le_bytes().repeat(SMALL / 8)
}

/// Stores the same objects in `vault` and in `local`, unless an earlier run has.
fn fill(directory: &FilePath, count: usize) -> Result {
    let (local, done) = (directory.join("local"), directory.join("filled"));
    if done.exists() {
        return Ok(());
    }
    let store = StoreOptions::new().open_or_create(directory.join("vault"), None)?;
    let batch = store.batch()?;
    let put = |name: &str, content: &[u8]| -> Result {
        batch.put(name, Source::Bytes(content), &PutOptions::new())?;
        Ok(fs::write(local.join(name), content)?)
    };
    for number in 0..count {
        if number % IN_A_FOLDER == 0 {
            fs::create_dir_all(local.join(folder(number)))?;
        }
        put(&name(number), &content(number))?;
    }
    put(
        "large",
        &Vec::from_iter((0..LARGE / SMALL).flat_map(content)),
    )?;
    batch.finish()?;
    rustix::fs::sync();
    Ok(fs::write(done, "")?)
}

/// Each store's median, in microseconds. They take turns.
async fn race(
    operation: Operation,
    stores: [&dyn ObjectStore; 2],
    count: usize,
) -> Result<[f64; 2]> {
    /// A prime, so that its multiples visit every number.
    const STRIDE: usize = 2_654_435_761;
    let mut times = [Vec::new(), Vec::new()];
    for sample in 0..SAMPLES {
        for (store, times) in stores.iter().zip(&mut times) {
            times.push(time(operation, *store, sample * STRIDE % count).await?);
        }
    }
    Ok(times.map(|mut times| {
        times.sort();
        times[SAMPLES / 2].as_secs_f64() * 1e6
    }))
}

/// Times one call, and checks its result.
async fn time(operation: Operation, store: &dyn ObjectStore, number: usize) -> Result<Duration> {
    let block = number % (LARGE / SMALL);
    let (path, expected) = match operation {
        Operation::Get | Operation::Head => (Path::from(name(number)), content(number)),
        Operation::Range => (Path::from("large"), content(block)),
        Operation::List => (Path::from(folder(number)), Vec::new()),
    };
    let range = (block * SMALL) as u64..((block + 1) * SMALL) as u64;
    let start = Instant::now();
    let is_right = match operation {
        Operation::Get => store.get(&path).await?.bytes().await? == expected,
        Operation::Head => store.head(&path).await?.size == SMALL as u64,
        Operation::Range => store.get_range(&path, range).await? == expected,
        Operation::List => {
            store.list(Some(&path)).try_collect::<Vec<_>>().await?.len() == IN_A_FOLDER
        }
    };
    let elapsed = start.elapsed();
    assert!(is_right, "{operation:?} of {path} in {store}");
    Ok(elapsed)
}

fn puts_a_second(runtime: &Runtime, backend: &Backend, threads: usize) -> Result<f64> {
    const LENGTH: Duration = Duration::from_secs(3);
    let (start, puts) = (Instant::now(), AtomicUsize::new(0));
    let keep_putting = || -> Result {
        while start.elapsed() < LENGTH {
            let number = puts.fetch_add(1, Relaxed);
            let path = Path::from(format!("{threads}/{}", name(number)));
            runtime.block_on(backend.put(&path, content(number).into()))?;
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let putting = Vec::from_iter((0..threads).map(|_| scope.spawn(keep_putting)));
        putting
            .into_iter()
            .try_for_each(|thread| thread.join().expect("a put panicked"))
    })?;
    Ok(puts.into_inner() as f64 / start.elapsed().as_secs_f64())
}
