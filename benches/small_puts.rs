//! Prints how many synced puts of 1 KB a new store takes in a second.
//!
//!     cargo bench --bench small_puts -- [DIRECTORY [THREADS [SECONDS]]]
//!
//! The store is made in DIRECTORY and removed afterwards. `benches/writers.py` builds this file
//! against release 0.2 too, so it uses nothing but that release's API and the standard library.

use std::error::Error;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{env, fs, process, thread};

use lrrc::{Layout, Store};

const CONTENT: [u8; 1000] = [7; 1000];

fn main() -> Result<(), Box<dyn Error>> {
    let mut args = env::args().skip(1).filter(|arg| arg != "--bench");
    let directory = args.next().map_or_else(env::temp_dir, PathBuf::from);
    let threads: usize = args.next().map_or(Ok(1), |arg| arg.parse())?;
    let seconds: f64 = args.next().map_or(Ok(2.0), |arg| arg.parse())?;

    let path = directory.join(format!("lrrc-small-puts-{}", process::id()));
    let store = Store::create(&path, Layout::default())?;
    let rate = measure(&store, threads, Duration::try_from_secs_f64(seconds)?);
    drop(store);
    fs::remove_dir_all(path)?;
    println!("{:.1}", rate?);
    Ok(())
}

fn measure(store: &Store, threads: usize, time: Duration) -> lrrc::Result<f64> {
    // The first write of a store also sets its reserves aside.
    store.put("first", CONTENT)?;
    let began = Instant::now();
    let put_until_the_end = |thread: usize| {
        let mut puts = 0;
        while began.elapsed() < time {
            store.put(format!("{thread}/{puts}"), CONTENT)?;
            puts += 1;
        }
        Ok(puts)
    };
    let puts: lrrc::Result<usize> = thread::scope(|scope| {
        let start = |thread| scope.spawn(move || put_until_the_end(thread));
        let running = Vec::from_iter((0..threads).map(start));
        running.into_iter().map(|each| each.join().unwrap()).sum()
    });
    let elapsed = began.elapsed();
    let puts = puts?;
    assert_eq!(store.list("")?.objects.len(), puts + 1);
    Ok(puts as f64 / elapsed.as_secs_f64())
}
