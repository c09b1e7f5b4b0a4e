//! Serves six empty buckets on loopback until standard input ends, for trying and measuring the
//! command line. Prints the credentials as shell commands, and then each bucket's location.
//!
//!     cargo run -p lrrc-interop --example s3-server

use std::io;

use lrrc_interop::server::Server;

fn main() -> io::Result<()> {
    let server = Server::start();
    println!(
        "export LOOPBACK_ACCESS_KEY_ID={}",
        env!("LOOPBACK_ACCESS_KEY_ID")
    );
    println!(
        "export LOOPBACK_SECRET_ACCESS_KEY={}",
        env!("LOOPBACK_SECRET_ACCESS_KEY")
    );
    for number in 1..=6 {
        println!("{}", server.bucket(&format!("bucket-{number}")));
    }
    io::copy(&mut io::stdin(), &mut io::sink()).map(drop)
}
