//! Bytes that change or go missing on a node.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::common::{Site, bytes, for_each_layout, image};

const SIZE: usize = 4_000_000;
/// With these layouts' 64 KiB slots, the first column of a stripe in the first group.
const fn slot(stripe: u64) -> u64 {
    stripe * 65_536
}

#[test]
fn rot_in_data_is_decoded_round_named_and_healed() {
    let content = bytes(1, SIZE);
    Site::each_with(&content, |site| {
        let before = image(&site.path("vault"));
        site.spoil(1, slot(2) + 5, 100);
        assert!(site.assert_reads("file", &content).contains("node 1"));
        site.run("verify vault --quick", 0);
        site.assert_heals();
        assert!(image(&site.path("vault")) == before);
    });
}

#[test]
fn every_byte_of_a_shard_is_covered_by_some_check() {
    Site::each_with(&bytes(2, 500_000), |site| {
        let size = site.shards(3)[0].metadata().unwrap().len();
        for offset in [
            0,
            9,
            50,
            100,
            4095,
            slot(1) - 1,
            size - 2000,
            size - 130,
            size - 5,
            size - 1,
        ] {
            site.spoil(3, offset, 1);
            site.assert_heals();
        }
    });
}

#[test]
fn a_bad_packet_on_a_helper_feeds_nothing() {
    let content = bytes(3, SIZE);
    Site::each_with(&content, |site| {
        site.spoil(1, slot(3), 1);
        site.lose([4]);
        site.run("repair vault --node 4", 0);
        site.lose(
            [1].into_iter()
                .chain([2, 5].into_iter().take(site.bearable() - 1)),
        );
        site.assert_reads("file", &content);
    });
}

#[test]
fn damage_on_every_node_in_different_stripes_is_read_and_healed() {
    let content = bytes(4, SIZE);
    Site::each_with(&content, |site| {
        let before = image(&site.path("vault"));
        (1..=6).for_each(|node| site.spoil(node, slot(node as u64), 60_000));
        site.assert_reads("file", &content);
        site.assert_heals();
        assert!(image(&site.path("vault")) == before);
    });
}

#[test]
fn a_shard_cut_emptied_grown_or_beheaded_is_restored() {
    let harms: [fn(&fs::File, u64); 4] = [
        |file, size| file.set_len(size / 2).unwrap(),
        |file, _| file.set_len(0).unwrap(),
        |file, size| file.set_len(size + 5000).unwrap(),
        |file, _| file.write_all_at(&[0; 4096], 0).unwrap(),
    ];
    let content = bytes(5, SIZE);
    Site::each_with(&content, |site| {
        let before = image(&site.node(2));
        for harm in harms {
            let file = fs::File::options()
                .write(true)
                .open(&site.shards(2)[0])
                .unwrap();
            harm(&file, file.metadata().unwrap().len());
            site.assert_reads("file", &content);
            site.run("status vault", 1);
            site.run("repair vault --quick", 0);
            site.run("verify vault", 0);
            // An `mbr` node keeps its matrix as long as it holds any file.
            assert!(image(&site.node(2)) == before);
        }
    });
}

#[test]
fn a_read_of_shards_that_are_too_short_and_too_few_names_every_lost_byte() {
    const SIZE: u64 = 12_000_000;
    Site::each_with(&bytes(8, SIZE as usize), |site| {
        (2..=6).for_each(|node| fs::remove_file(&site.shards(node)[0]).unwrap());
        let last = fs::File::options().write(true).open(&site.shards(1)[0]);
        last.unwrap().set_len(slot(4)).unwrap();
        let read = lrrc::Store::open(site.path("vault")).unwrap().get("file");
        let Err(lrrc::Error::Unrecoverable { ranges, .. }) = read else {
            panic!("one short shard was enough");
        };
        // The shard keeps at most four packets, and nothing but those is spared.
        let lost: u64 = ranges.iter().map(|range| range.end - range.start).sum();
        assert!(lost >= SIZE - slot(4) && ranges.last().unwrap().end == SIZE);
    });
}

#[test]
fn what_is_intact_of_shards_with_damaged_metadata_is_still_used() {
    let content = bytes(6, SIZE);
    Site::each_with(&content, |site| {
        site.lose((1..=6).rev().take(site.bearable()));
        for node in 1..=site.layout.k() {
            site.spoil(node, 0, 4096);
        }
        // Node 1 loses the second copy too, and is read by the metadata of the others.
        site.spoil(1, site.shards(1)[0].metadata().unwrap().len() - 50, 50);
        site.assert_reads("file", &content);
        site.assert_heals();
    });
}

#[test]
fn lost_markers_and_a_lost_or_garbled_store_file_are_written_again() {
    let content = bytes(7, 100_000);
    Site::each_with(&content, |site| {
        let before = image(&site.path("vault"));
        fs::remove_file(site.path("vault/lrrc.toml")).unwrap();
        fs::write(site.node(1).join("lrrc-node"), "garbage").unwrap();
        (2..=6).for_each(|node| fs::remove_file(site.node(node).join("lrrc-node")).unwrap());
        site.assert_reads("file", &content);
        site.assert_heals();
        assert!(image(&site.path("vault")) == before);

        fs::write(site.path("vault/lrrc.toml"), "nodes = [oops").unwrap();
        assert!(site.assert_reads("file", &content).contains("line 1"));
        site.run("repair vault", 0);
        assert_eq!(
            fs::read(site.path("vault/lrrc.toml.old")).unwrap(),
            b"nodes = [oops"
        );
        assert!(!site.assert_reads("file", &content).contains("lrrc.toml"));
    });
}

#[test]
fn too_much_damage_names_the_bytes_and_costs_nothing_more() {
    let content = bytes(8, SIZE);
    Site::each_with(&content, |site| {
        let stripe = site.spoil_second_stripe(SIZE, 2..=6);
        let shards = || Vec::from_iter((1..=6).map(|node| site.shards(node)));
        let before = shards();
        // Node 1 has the first packets of the stripe as they are.
        let first = stripe + site.layout.node_packets() * 65_528;
        let range = format!("{first}-{}", 2 * stripe - 1);
        for line in ["decode vault file -o out", "verify vault", "repair vault"] {
            let said = site.run(line, 3);
            assert!(said.contains("file") && said.contains(&range), "{said}");
        }
        // The repair may have healed packets that node 1 alone can make, but it removed nothing.
        assert!(!site.path("out").exists() && shards() == before);
        site.run(
            &format!("decode vault file -o out --offset {}", 2 * stripe),
            0,
        );
        assert!(fs::read(site.path("out")).unwrap() == content[2 * stripe..]);
    });
}

#[test]
fn with_too_few_nodes_a_repair_changes_nothing_and_their_return_brings_all_back() {
    let content = bytes(9, 300_000);
    Site::each_with(&content, |site| {
        [2, 3, 5, 6].into_iter().for_each(|node| site.unplug(node));
        let before = image(&site.path("vault"));
        site.run("repair vault", 3);
        assert!(image(&site.path("vault")) == before);
        [2, 3, 5, 6].into_iter().for_each(|node| site.plug(node));
        site.run("verify vault", 0);
    });
}

#[test]
fn one_hopeless_object_of_a_hundred_is_listed_and_the_rest_are_repaired() {
    for_each_layout(|site| {
        site.put("doomed", &bytes(11, 1000), 0);
        (2..=6).for_each(|node| fs::remove_file(&site.shards(node)[0]).unwrap());
        let last = site.shards(1).remove(0);
        let names = Vec::from_iter((0..99).map(|index| format!("f{index}")));
        names
            .iter()
            .for_each(|name| fs::write(site.path(name), name).unwrap());
        site.run(&format!("encode vault {}", names.join(" ")), 0);
        site.lose([4]);
        assert!(site.run("repair vault", 3).contains("doomed"));
        assert!(last.exists());
        let health = site.json("verify vault", 3);
        assert_eq!(health["objects_checked"], 100);
        assert_eq!(health["objects"].as_array().unwrap().len(), 1);
        site.run("rm vault doomed", 0);
        site.run("verify vault", 0);
    });
}

#[test]
fn after_a_repair_the_code_bears_its_full_losses_again() {
    let content = bytes(10, 1_000_000);
    Site::each_with(&content, |site| {
        let bearable = site.bearable();
        for first in 0..6 {
            site.lose((first..first + bearable).map(|index| index % 6 + 1));
            let report = site.json("repair vault", 0);
            assert!(report["bytes_written"].as_u64() > Some(0));
            let others = || (first + bearable..first + 2 * bearable).map(|index| index % 6 + 1);
            others().for_each(|node| site.unplug(node));
            site.assert_reads("file", &content);
            others().for_each(|node| site.plug(node));
        }
    });
}
