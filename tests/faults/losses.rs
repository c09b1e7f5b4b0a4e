//! What is called lost is just what cannot be read, and damage is counted once.

use std::fs;
use std::ops::Range;

use lrrc::{Error, VerifyOptions};
use serde_json::Value;

use crate::common::{Site, bytes, for_each_layout};

const PACKET: u64 = 65_528;

fn lost_names(objects: &Value) -> Vec<String> {
    let is_lost = |object: &&Value| object["lost"] != Value::Array(Vec::new());
    let lost = objects.as_array().unwrap().iter().filter(is_lost);
    Vec::from_iter(lost.map(|object| object["name"].as_str().unwrap().to_owned()))
}

/// 200 small files in one pack.
fn site_with_pack() -> Site {
    let site = Site::new("rs:4+2");
    fs::create_dir(site.path("tree")).unwrap();
    for seed in 0..200 {
        fs::write(site.path(format!("tree/{seed}")), bytes(seed, 3000)).unwrap();
    }
    site.run("encode vault tree --layout rs:4+2", 0);
    site
}

fn unreadable_names(site: &Site) -> Vec<String> {
    let store = site.store();
    let mut names = Vec::from_iter((0..200).map(|seed| format!("tree/{seed}")));
    names.retain(|name| store.get(name).is_err());
    names.sort();
    assert!((1..200).contains(&names.len()), "{}", names.len());
    names
}

#[test]
fn with_too_few_nodes_the_small_files_on_the_others_are_not_lost() {
    let site = site_with_pack();
    site.lose([4, 5, 6]);
    let unreadable = unreadable_names(&site);
    assert_eq!(
        lost_names(&site.json("verify vault", 3)["objects"]),
        unreadable
    );
    assert_eq!(
        lost_names(&site.json("status vault", 3)["objects"]),
        unreadable
    );
    assert_eq!(
        lost_names(&site.json("repair vault", 3)["lost"]),
        unreadable
    );
}

#[test]
fn in_a_stripe_with_too_many_bad_packets_the_sound_ones_are_not_lost() {
    for loses_a_node in [false, true] {
        let site = site_with_pack();
        for node in [1, 5, 6] {
            site.spoil(node, 10_000, 1);
        }
        if loses_a_node {
            site.lose([6]);
        }
        let unreadable = unreadable_names(&site);
        assert_eq!(
            lost_names(&site.json("verify vault", 3)["objects"]),
            unreadable
        );
        assert_eq!(
            lost_names(&site.json("repair vault", 3)["lost"]),
            unreadable
        );
        assert_eq!(unreadable_names(&site), unreadable);
    }
}

#[test]
fn verify_decode_and_salvage_agree_on_every_packet_of_a_file() {
    let content = bytes(1, 1_500_000);
    for_each_layout(|site| {
        site.put("file", &content, 0);
        site.lose(2..=6);
        let store = site.store();
        let health = store.verify(&VerifyOptions::new()).unwrap();
        let lost = &health.objects[0].lost;
        let object = store.object("file").unwrap();
        let Err(Error::Unrecoverable { ranges, .. }) = object.read_range(..) else {
            panic!("it is read with too few nodes");
        };
        assert_eq!(&ranges, lost);

        let is_lost = |at: u64| lost.iter().any(|range| range.contains(&at));
        for at in (0..content.len() as u64).step_by(10_000) {
            assert_eq!(object.read_range(at..=at).is_err(), is_lost(at), "{at}");
        }
        let mut salvaged = Vec::new();
        assert_eq!(&object.salvage_to(.., &mut salvaged).unwrap().lost, lost);
        let expected = (0..)
            .zip(&content)
            .map(|(at, &byte)| if is_lost(at) { 0 } else { byte });
        assert!(salvaged.into_iter().eq(expected));
    });
}

#[test]
fn a_hole_in_each_of_very_many_stripes_is_given_as_one_range() {
    let site = Site::new("rs:4+2");
    let options = lrrc::StoreOptions::new().sync(false).packet_bytes(64);
    let store = options.create(site.path("vault"), Some(site.layout), &[]);
    store.unwrap().put("file", bytes(2, 500_000)).unwrap();
    site.lose([4, 5, 6]);
    let health = site.store().verify(&VerifyOptions::new()).unwrap();
    let whole: Range<u64> = 0..500_000;
    assert_eq!(health.objects[0].lost, [whole]);
}

#[test]
fn salvage_counts_each_bad_packet_once() {
    let site = Site::new("rs:3+1");
    site.put("file", &bytes(3, 6 << 20), 0);
    for node in [1, 2] {
        site.spoil(node, 700_000, 1);
    }
    for output in ["out", "/dev/null"] {
        let report = site.json(&format!("decode vault file -o {output} --salvage"), 3);
        let problems = report["problems"].as_array().unwrap();
        let counts = Vec::from_iter(problems.iter().map(|problem| &problem["bad_packets"]));
        assert_eq!(counts, [1, 1]);
        assert_eq!(report["salvaged"][0]["lost"][0]["length"], 2 * PACKET);
    }
}
