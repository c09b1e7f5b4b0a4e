//! Content past 4 GiB. It takes 13 GiB of disk, so it runs only with `-- --ignored`.

use std::io::{Read, Write};
use std::process::Stdio;

use crate::common::{bytes, for_each_layout};

const BLOCKS: u64 = 4100;

/// A MiB and a bit that no other block equals, so that a misplaced one shows.
fn blocks(mut each: impl FnMut(&[u8])) {
    let mut block = bytes(1, (1 << 20) + 3);
    for index in 0..BLOCKS {
        for part in block.chunks_exact_mut(4096) {
            part[..8].copy_from_slice(&index.to_le_bytes());
        }
        each(&block);
    }
}

#[test]
#[ignore = "needs 13 GiB of disk"]
fn over_four_gibibytes_go_through_pipes_a_repair_and_a_degraded_read() {
    for_each_layout(|site| {
        let mut encode = site.command(&format!(
            "encode vault - --name big --layout {}",
            site.layout
        ));
        let mut child = encode.stdin(Stdio::piped()).spawn().unwrap();
        blocks(|block| child.stdin.as_mut().unwrap().write_all(block).unwrap());
        assert!(child.wait().unwrap().success());
        assert_eq!(
            site.json("ls vault", 0)[0]["size"],
            BLOCKS * ((1 << 20) + 3)
        );

        site.lose([4]);
        site.run("repair vault --node 4", 0);
        site.lose([1, 2, 6].into_iter().take(site.bearable()));
        let mut child = site
            .command("decode vault big -o -")
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (mut output, mut found) = (child.stdout.take().unwrap(), Vec::new());
        blocks(|block| {
            found.resize(block.len(), 0);
            output.read_exact(&mut found).unwrap();
            assert!(found == block);
        });
        assert!(output.read(&mut found).unwrap() == 0 && child.wait().unwrap().success());
    });
}
