//! Putting, getting, copying and deleting.

use std::time::{Duration, UNIX_EPOCH};

use lrrc::backend::Backend;
use lrrc::{PutOptions, Source, StoreOptions, TreeOptions};
use lrrc_interop::noise;
use object_store::{Attribute, Attributes, ObjectStoreExt};
use s3s::crypto::{Checksum, Crc32, Crc32c, Crc64Nvme, Md5, Sha1, Sha256};

use crate::client::CONTENT_SHA256;
use crate::rig::{MIB, Rig, SIZES, base64, e_tag};

#[test]
fn content_of_any_size_reads_back_whole_and_in_ranges() {
    let rig = Rig::new();
    for size in [0, 1, 256 << 10, (256 << 10) + 1, 5 * MIB + 7] {
        let content = noise(size as u64, size);
        let put = rig.put("bucket/a").body(&content).send().ok();
        let got = rig.get("bucket/a").send().ok();
        assert!(got.body == content);
        assert_eq!(
            [put.header("etag"), got.header("etag")],
            [&e_tag(&content); 2]
        );
        let head = rig.request("HEAD", "bucket/a").send().ok();
        assert_eq!(head.header("content-length"), size.to_string());
    }
    let content = rig.store.get("bucket/a").unwrap();
    let size = content.len();
    for (asked, range) in [
        ("0-0", 0..1),
        ("7-3000000", 7..3_000_001),
        ("5000000-", 5_000_000..size),
        ("5000000-9000000", 5_000_000..size),
        ("-9", size - 9..size),
    ] {
        let got = rig
            .get("bucket/a")
            .header("range", format!("bytes={asked}"))
            .send();
        let told = format!("bytes {}-{}/{size}", range.start, range.end - 1);
        assert_eq!((got.status, got.header("content-range")), (206, &*told));
        assert!(got.body == content[range]);
    }
    let head = rig
        .request("HEAD", "bucket/a")
        .header("range", "bytes=1-2")
        .send();
    assert_eq!((head.status, head.header("content-length")), (206, "2"));
    let past = rig
        .get("bucket/a")
        .header("range", format!("bytes={size}-"));
    past.send().fails(416, "InvalidRange");
    rig.put("bucket/empty").send().ok();
    let end = rig.get("bucket/empty").header("range", "bytes=-1").send();
    assert_eq!((end.status, end.body.len()), (200, 0));
}

#[test]
fn odd_keys_round_trip() {
    let rig = Rig::new();
    let longest = "k".repeat(1024);
    for key in [
        " a b ",
        "a+b",
        "a%2Fb",
        "..",
        "a/../b",
        "./a",
        "/a",
        "a//b",
        "a/",
        "<a>&\"b\"'",
        "&amp;",
        "a?b#c=d",
        "a\r\nb\tc",
        "日本語/Ünï/עברית/🙂",
        &longest,
    ] {
        let path = format!("bucket/{key}");
        rig.put(&path).body(key).send().ok();
        assert_eq!(rig.names(), ["bucket/", &path]);
        assert_eq!(rig.get(&path).presigned().send().ok().text(), key);
        assert_eq!(
            rig.get("bucket").query("prefix", key).send().all("Key"),
            [key]
        );
        let encoded = rig
            .get("bucket")
            .query("encoding-type", "url")
            .send()
            .first("Key");
        assert_eq!(
            urlencoding::decode(&encoded.replace('+', " ")).unwrap(),
            key
        );
        rig.copy(&path, "bucket/copy").send().ok();
        assert_eq!(rig.store.get("bucket/copy").unwrap(), key.as_bytes());

        let escaped = key
            .replace('&', "&amp;")
            .replace('<', "&lt;")
            .replace('\r', "&#13;");
        let deleted = rig.delete_many(&[&*format!("<Key>{escaped}</Key>"), "<Key>copy</Key>"]);
        assert_eq!(deleted.send().ok().all("Key"), [key, "copy"]);
        assert_eq!(rig.names(), ["bucket/"]);
    }
    rig.put(&format!("bucket/k{longest}"))
        .send()
        .fails(400, "KeyTooLongError");
}

#[test]
fn a_body_that_fails_any_of_its_sums_stores_nothing() {
    let rig = Rig::new();
    let sums = |content: &[u8]| {
        [
            ("content-md5", base64(Md5::checksum(content))),
            ("x-amz-checksum-crc32", base64(Crc32::checksum(content))),
            ("x-amz-checksum-crc32c", base64(Crc32c::checksum(content))),
            (
                "x-amz-checksum-crc64nvme",
                base64(Crc64Nvme::checksum(content)),
            ),
            ("x-amz-checksum-sha1", base64(Sha1::checksum(content))),
            ("x-amz-checksum-sha256", base64(Sha256::checksum(content))),
        ]
    };
    for content in SIZES.map(|size| noise(1, size)) {
        let put = rig.put("bucket/a").body(&content);
        for ((name, right), (_, wrong)) in sums(&content).into_iter().zip(sums(b"other")) {
            put.clone()
                .header(name, wrong)
                .send()
                .fails(400, "BadDigest");
            assert_eq!(rig.names(), ["bucket/"]);
            put.clone().header(name, &right).send().ok();
            let head = rig
                .request("HEAD", "bucket/a")
                .header("x-amz-checksum-mode", "ENABLED")
                .send();
            match name {
                "content-md5" => assert_eq!(
                    head.header("x-amz-checksum-crc64nvme"),
                    base64(Crc64Nvme::checksum(&content))
                ),
                _ => assert_eq!(head.header(name), right),
            }
            rig.request("DELETE", "bucket/a").send().ok();
        }
        put.clone()
            .header("content-md5", "short")
            .send()
            .fails(400, "InvalidDigest");
        let other = put.header(CONTENT_SHA256, hex::encode(Sha256::checksum(b"other")));
        other.send().fails(400, "XAmzContentSHA256Mismatch");
        assert_eq!(rig.names(), ["bucket/"]);
    }
}

#[test]
fn a_chunked_body_is_stored_only_if_it_is_whole_and_has_its_trailer() {
    let rig = Rig::new();
    for content in SIZES.map(|size| noise(2, size)) {
        let chunk =
            |bytes: &[u8]| [format!("{:x}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat();
        let end = |of: &[u8]| {
            format!(
                "0\r\nx-amz-checksum-crc32:{}\r\n\r\n",
                base64(Crc32::checksum(of))
            )
            .into_bytes()
        };
        let put = |pieces: &[&[u8]]| {
            rig.put("bucket/a")
                .header(CONTENT_SHA256, "STREAMING-UNSIGNED-PAYLOAD-TRAILER")
                .header("content-encoding", "gzip,aws-chunked")
                .header("x-amz-decoded-content-length", content.len())
                .header("x-amz-trailer", "x-amz-checksum-crc32")
                .body(pieces.concat())
                .send()
        };
        let (first, second) = (&chunk(&content[..500]), &chunk(&content[500..]));
        put(&[first]).fails(400, "IncompleteBody");
        put(&[first, &end(&content[..500])]).fails(400, "IncompleteBody");
        put(&[first, second, first, &end(&content)]).fails(400, "IncompleteBody");
        put(&[first, second, b"0\r\n\r\n"]).fails(400, "IncompleteBody");
        put(&[first, second, &end(b"other")]).fails(400, "BadDigest");
        assert_eq!(rig.names(), ["bucket/"]);
        put(&[first, second, &end(&content)]).ok();
        let got = rig.get("bucket/a").send();
        assert!(got.body == content && got.header("content-encoding") == "gzip");
        rig.request("DELETE", "bucket/a").send().ok();
    }
}

#[test]
fn reads_honour_their_conditions() {
    let rig = Rig::new();
    rig.put("bucket/a").body("content").send().ok();
    let head = rig.request("HEAD", "bucket/a").send();
    let (tag, date) = (head.header("etag"), head.header("last-modified"));
    let (listed, earlier) = (format!("\"x\", {tag}"), "Sat, 01 Jan 2000 00:00:00 GMT");
    for (conditions, status) in [
        (&[("if-match", &*listed)][..], 200),
        (&[("if-match", "\"x\"")], 412),
        (&[("if-none-match", tag)], 304),
        (&[("if-none-match", "\"x\"")], 200),
        (&[("if-modified-since", date)], 304),
        (&[("if-modified-since", earlier)], 200),
        (&[("if-unmodified-since", date)], 200),
        (&[("if-unmodified-since", earlier)], 412),
        (&[("if-match", tag), ("if-unmodified-since", earlier)], 200),
        (
            &[("if-none-match", "\"x\""), ("if-modified-since", date)],
            200,
        ),
    ] {
        for method in ["GET", "HEAD"] {
            let request = (conditions.iter())
                .fold(rig.request(method, "bucket/a"), |request, (name, value)| {
                    request.header(name, value)
                });
            assert_eq!(request.send().status, status, "{method} {conditions:?}");
        }
    }
    let resume = |known| {
        rig.get("bucket/a")
            .header("range", "bytes=3-")
            .header("if-range", known)
    };
    assert_eq!(resume(tag).send().text(), "tent");
    assert_eq!(resume("\"x\"").send().text(), "content");
    let copy = |name: &str| rig.copy("bucket/a", "bucket/b").header(name, tag).send();
    copy("x-amz-copy-source-if-none-match").fails(412, "PreconditionFailed");
    copy("x-amz-copy-source-if-match").ok();
}

#[test]
fn of_racing_conditional_writes_exactly_one_wins() {
    let rig = Rig::new();
    for size in SIZES {
        let race = |round: u64, name: &str, value: &str| {
            let put = |seed| {
                let content = noise(round + seed, size);
                (
                    rig.put("bucket/a")
                        .header(name, value)
                        .body(&content)
                        .send()
                        .status,
                    content,
                )
            };
            let mut outcomes = std::thread::scope(|scope| {
                let racers = [1, 2, 3, 4].map(|seed| scope.spawn(move || put(seed)));
                racers.map(|racer| racer.join().unwrap())
            });
            outcomes.sort();
            assert_eq!(
                outcomes.each_ref().map(|outcome| outcome.0),
                [200, 412, 412, 412]
            );
            assert!(rig.store.get("bucket/a").unwrap() == outcomes[0].1);
            e_tag(&outcomes[0].1)
        };
        let first = race(10, "if-none-match", "*");
        let second = race(20, "if-match", &first);
        let delete = |tag: &str| {
            rig.request("DELETE", "bucket/a")
                .header("if-match", tag)
                .send()
        };
        delete(&first).fails(412, "PreconditionFailed");
        delete(&second).ok();
        rig.put("bucket/a")
            .header("if-match", second)
            .send()
            .fails(404, "NoSuchKey");
    }
}

#[test]
fn metadata_comes_back_and_a_copy_keeps_or_replaces_it() {
    let rig = Rig::new();
    let headers = [
        ("cache-control", "no-cache"),
        ("content-disposition", "attachment; filename=\"a b\""),
        ("content-encoding", "gzip"),
        ("content-language", "de"),
        ("content-type", "text/plain"),
        ("expires", "Sat, 01 Jan 2050 00:00:00 GMT"),
        ("x-amz-meta-owner", "me"),
    ];
    for content in SIZES.map(|size| noise(3, size)) {
        let put = (headers.iter()).fold(rig.put("bucket/a"), |put, (name, value)| {
            put.header(name, value)
        });
        put.body(&content).send().ok();
        assert_eq!(
            rig.copy("bucket/a", "bucket/b").send().first("ETag"),
            e_tag(&content)
        );
        let got = rig.get("bucket/b").send();
        assert_eq!(headers.map(|(name, _)| (name, got.header(name))), headers);

        let replace = rig
            .copy("bucket/b", "bucket/b")
            .header("x-amz-metadata-directive", "REPLACE");
        replace.header("x-amz-meta-new", "yes").send().ok();
        let got = rig.get("bucket/b").send();
        assert_eq!(
            [got.header("x-amz-meta-new"), got.header("x-amz-meta-owner")],
            ["yes", ""]
        );
        assert!(got.body == content);
    }
    let long = rig
        .put("bucket/c")
        .header("x-amz-meta-long", "x".repeat(8000));
    long.send().fails(400, "MetadataTooLarge");
}

#[test]
fn a_batch_delete_answers_for_each_key_and_checks_its_body() {
    let rig = Rig::new();
    for key in ["a", "b", "c", "d"] {
        rig.put(&format!("bucket/{key}")).body(key).send().ok();
    }
    let changed = rig
        .delete_many(&["<Key>a</Key>"])
        .header("content-md5", base64([0; 16]));
    changed.send().fails(400, "BadDigest");
    rig.delete_many(&["<Key>a<![CDATA[b]]></Key>"])
        .send()
        .fails(400, "MalformedXML");
    rig.delete_many(&["<Key>a</Key>"; 1001])
        .send()
        .fails(400, "MalformedXML");
    assert_eq!(rig.names().len(), 5);

    let answer = rig.delete_many(&[
        "<Key>a</Key>",
        "<Key>absent</Key>",
        "<Key></Key>",
        &format!("<Key>b</Key><ETag>{}</ETag>", e_tag("b")),
        &format!("<Key>c</Key><ETag>{}</ETag>", e_tag("b")),
        "<Key>d</Key><VersionId>3</VersionId>",
    ]);
    let answer = answer.send().ok();
    assert_eq!(answer.all("Deleted").len(), 3);
    assert_eq!(
        answer.all("Code"),
        ["InvalidArgument", "PreconditionFailed", "NotImplemented"]
    );
    assert_eq!(rig.names(), ["bucket/", "bucket/c", "bucket/d"]);
}

#[tokio::test]
async fn trees_and_the_backend_see_the_same_objects() {
    let (rig, scratch) = (Rig::new(), tempfile::tempdir().unwrap());
    rig.put("bucket/empty/").send().ok();
    let put = rig.put("bucket/a/b").header("content-type", "text/plain");
    put.header("x-amz-sdk-checksum-algorithm", "CRC32")
        .body("hello")
        .send()
        .ok();
    let seen = Backend::new(rig.store.clone())
        .get(&"bucket/a/b".into())
        .await
        .unwrap();
    assert_eq!(
        seen.attributes,
        Attributes::from_iter([(Attribute::ContentType, "text/plain")])
    );

    let (tree, options) = (scratch.path().join("tree"), TreeOptions::new());
    assert!(
        rig.store
            .get_tree("bucket", &tree, &options)
            .unwrap()
            .is_complete()
    );
    rig.store.put_tree("again", &tree, &options).unwrap();
    assert_eq!(rig.get("again").send().all("Key"), ["a/", "a/b", "empty/"]);
    let got = rig.get("again/a/b").send();
    assert!(got.text() == "hello" && got.header("etag").contains('-'));
    rig.put("again/a/b")
        .header("if-match", got.header("etag"))
        .send()
        .ok();
}

#[test]
fn what_no_header_can_hold_does_not_hide_an_object() {
    let rig = Rig::new();
    let options = PutOptions::new()
        .attribute("no header", "x")
        .attribute("note", "one\r\nset-cookie: two")
        .attribute("http:content-type", "one\r\nset-cookie: two")
        .modified(UNIX_EPOCH + Duration::from_secs(1 << 60));
    rig.store
        .put_with("bucket/a", Source::Bytes(b"x"), &options)
        .unwrap();
    let got = rig.get("bucket/a").send().ok();
    assert_eq!(
        [got.header("x-amz-missing-meta"), got.header("set-cookie")],
        ["1", ""]
    );
    assert!(
        rig.get("bucket")
            .send()
            .first("LastModified")
            .starts_with("9999")
    );
}

#[test]
fn lrrc_keeps_its_own_nodes_in_a_gateway() {
    let (rig, scratch) = (Rig::new(), tempfile::tempdir().unwrap());
    let node = |name| {
        format!(
            "s3://bucket/{name}?endpoint=http://{}&region=test&env=LOOPBACK",
            rig.address
        )
    };
    let nodes: [&str; 2] = [&node("one"), &node("two")];
    let store = StoreOptions::new()
        .create(scratch.path(), "rs:1+1".parse().ok(), &nodes)
        .unwrap();
    let content = noise(4, MIB);
    assert!(store.put("a", &content).unwrap().missed.is_empty());
    assert!(store.get("a").unwrap() == content);
}
