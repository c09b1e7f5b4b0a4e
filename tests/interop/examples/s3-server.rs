//! Serves six empty buckets on loopback until standard input ends, for trying and measuring the
//! command line. Prints one line for each: its location, and the directory that holds its files.
//! The credentials are those in `build.rs`.
//!
//!     cargo run -p lrrc-interop --example s3-server

use std::io;

use lrrc_interop::server::Server;

fn main() -> io::Result<()> {
    let server = Server::start();
    for number in 1..=6 {
        let bucket = format!("bucket-{number}");
        let directory = server.node_directory(&bucket);
        println!("{} {}", server.bucket(&bucket), directory.display());
    }
    io::copy(&mut io::stdin(), &mut io::sink()).map(drop)
}
