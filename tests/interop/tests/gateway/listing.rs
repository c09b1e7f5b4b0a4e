//! Buckets, and listings against a model.

use std::collections::BTreeSet;

use crate::rig::Rig;

#[test]
fn a_bucket_is_a_top_level_folder() {
    let rig = Rig::new();
    for name in ["folder/a", "Not A Bucket/a", "file", "bucket-2/a/b"] {
        rig.store.put(name, "x").unwrap();
    }
    assert_eq!(
        rig.get("").send().all("Name"),
        ["bucket-2", "bucket", "folder"]
    );
    let first = rig.get("").query("max-buckets", 1).send();
    let rest = rig
        .get("")
        .query("continuation-token", first.first("ContinuationToken"))
        .send();
    assert_eq!(
        [first.all("Name"), rest.all("Name")].concat(),
        ["bucket-2", "bucket", "folder"]
    );

    rig.put("folder")
        .send()
        .fails(409, "BucketAlreadyOwnedByYou");
    rig.request("DELETE", "folder")
        .send()
        .fails(409, "BucketNotEmpty");
    rig.get("bucket/a").send().fails(404, "NoSuchKey");
    rig.begin_upload("bucket/a").send().ok();
    rig.request("DELETE", "bucket").send().ok();
    assert_eq!(rig.request("HEAD", "bucket").send().status, 404);
    for request in [
        rig.get("bucket"),
        rig.get("bucket/a"),
        rig.put("bucket/a"),
        rig.copy("folder/a", "bucket/a"),
        rig.begin_upload("bucket/a"),
        rig.request("DELETE", "bucket/a"),
        rig.request("DELETE", "bucket"),
    ] {
        request.send().fails(404, "NoSuchBucket");
    }
    assert_eq!(
        rig.names(),
        ["Not A Bucket/a", "bucket-2/a/b", "file", "folder/a"]
    );
}

const KEYS: [&str; 12] = [
    "/", "a", "a-b/1", "a.txt", "a/", "a/1", "a/2/x", "a/2/y", "a0", "b--c--d", "b--e", "é/1",
];

fn expected(prefix: &str, delimiter: &str, after: &str) -> Vec<String> {
    let entry = |key: &str| {
        let rest = key.strip_prefix(prefix)?;
        Some(
            match rest.split_once(delimiter).filter(|_| !delimiter.is_empty()) {
                Some((folder, _)) => format!("{prefix}{folder}{delimiter}"),
                None => key.to_owned(),
            },
        )
    };
    let entries = BTreeSet::from_iter(KEYS.into_iter().filter_map(entry));
    entries
        .into_iter()
        .filter(|entry| entry.as_str() > after)
        .collect()
}

#[test]
fn pages_of_both_listings_neither_repeat_nor_skip() {
    let rig = Rig::new();
    for key in KEYS {
        rig.store.put(format!("bucket/{key}"), "").unwrap();
    }
    rig.store.put("bucket0/beyond", "").unwrap();
    rig.store.put(b"bucket/\xff", "").unwrap();
    let versions = [
        (rig.get("bucket"), "marker", "marker", "NextMarker"),
        (
            rig.get("bucket").query("list-type", 2),
            "start-after",
            "continuation-token",
            "NextContinuationToken",
        ),
    ];
    let queries = [
        ("", "", ""),
        ("", "/", ""),
        ("", "/", "a/1"),
        ("", "--", "a0"),
        ("a", "/", ""),
        ("a/", "/", ""),
        ("a/", "", "a/1"),
        ("b", "--", "a"),
        ("a", "", "z"),
        ("none", "/", ""),
    ];
    for (request, start, resume, next) in versions {
        for ((prefix, delimiter, after), most) in queries
            .into_iter()
            .flat_map(|query| [(query, 1), (query, 5)])
        {
            let request = request
                .clone()
                .query("prefix", prefix)
                .query("delimiter", delimiter);
            let mut request = request.query("max-keys", most).query(start, after);
            let mut listed = Vec::new();
            loop {
                let page = request.clone().send().ok();
                // The first prefix is the request's own.
                let mut entries = [page.all("Key"), page.all("Prefix").split_off(1)].concat();
                entries.sort();
                let is_truncated = page.first("IsTruncated") == "true";
                assert!(entries.len() == most || (entries.len() < most && !is_truncated));
                listed.extend(entries);
                if !is_truncated {
                    break;
                }
                request = request.query(resume, page.first(next));
            }
            assert_eq!(listed, expected(prefix, delimiter, after), "{request:?}");
        }
    }
}

#[test]
fn a_page_has_at_most_a_thousand_keys() {
    let rig = Rig::new();
    let batch = rig.store.batch().unwrap();
    for number in 0..1001 {
        batch
            .put(
                format!("bucket/{number}"),
                lrrc::Source::Bytes(b""),
                &Default::default(),
            )
            .unwrap();
    }
    batch.finish().unwrap();
    let page = |most: i32| {
        rig.get("bucket")
            .query("list-type", 2)
            .query("max-keys", most)
            .send()
    };
    assert_eq!(
        [
            page(5000).first("KeyCount"),
            page(5000).first("IsTruncated")
        ],
        ["1000", "true"]
    );
    assert_eq!(
        [page(0).first("KeyCount"), page(0).first("IsTruncated")],
        ["0", "false"]
    );
    page(-1).fails(400, "InvalidArgument");
}
