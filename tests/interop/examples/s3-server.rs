//! Serves six empty buckets on loopback until standard input ends, for trying and measuring the
//! command line. Prints one line for each: its location, and the directory that holds its files.
//! For each line of input, it prints the number of requests since the last. The credentials are
//! those in `build.rs`.
//!
//!     cargo run -p lrrc-interop --example s3-server -- [--delay MS | --one-write-a-second]

use std::io;

use lrrc_interop::server::{Action, Server, one_write_a_second};

fn main() -> io::Result<()> {
    let server = Server::start();
    let arguments = Vec::from_iter(std::env::args().skip(1));
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        [] => {}
        ["--delay", millis] => {
            let millis = millis.parse().map_err(io::Error::other)?;
            server.set_rule(move |_| Action::Delay(millis));
        }
        ["--one-write-a-second"] => server.set_rule(one_write_a_second(|_| ())),
        _ => return Err(io::Error::other("give --delay MS or --one-write-a-second")),
    }
    for number in 1..=6 {
        let bucket = format!("bucket-{number}");
        let directory = server.node_directory(&bucket);
        println!("{} {}", server.bucket(&bucket), directory.display());
    }
    for line in io::stdin().lines() {
        line?;
        println!("{}", server.take_requests().len());
    }
    Ok(())
}
