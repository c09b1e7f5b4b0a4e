//! A request means what it would mean to S3, or is refused.

use std::io::Write;

use lrrc_interop::noise;

use crate::client::{CONTENT_SHA256, Response};
use crate::rig::{MIB, Rig, SIZES, e_tag};

#[test]
fn a_bucket_in_the_host_is_served_or_refused_and_never_taken_for_another() {
    let mut rig = Rig::new();
    rig.put("other").send().ok();
    let put = |rig: &Rig, host: &str| rig.put("other/key").header("host", host).send();
    put(&rig, "bucket.s3.example:9000").fails(400, "InvalidRequest");
    assert_eq!(rig.names(), ["bucket/", "other/"]);
    rig.restart(|gateway| gateway.domain("s3.example").domain("bucket.example"));
    put(&rig, "Bucket.S3.example:9000").ok();
    assert_eq!(rig.names(), ["bucket/", "bucket/other/key", "other/"]);
    for host in ["s3.example", "bucket.example", "nas.lan", "[::1]:9000"] {
        put(&rig, host).ok();
        rig.store.delete("other/key").unwrap();
    }
}

#[test]
fn a_signed_chunk_that_was_changed_stores_nothing() {
    let rig = Rig::new();
    for content in SIZES.map(|size| noise(1, size)) {
        let put = || rig.put("bucket/a").body(&content).in_signed_chunks();
        let (mut stream, mut body) = put().send_head();
        body[500] ^= 1;
        stream.write_all(&body).unwrap();
        Response::read(stream).fails(403, "SignatureDoesNotMatch");
        assert_eq!(rig.names(), ["bucket/"]);
        put().send().ok();
        assert!(rig.store.get("bucket/a").unwrap() == content);
        rig.delete_many(&["<Key>a</Key>"])
            .in_signed_chunks()
            .send()
            .ok();
    }
}

#[test]
fn an_unsigned_chunk_may_have_any_size() {
    let (rig, content) = (Rig::new(), noise(2, 17 * MIB));
    let body = [
        format!("{:x}\r\n", content.len()).as_bytes(),
        &content,
        b"\r\n0\r\n\r\n",
    ]
    .concat();
    let put = rig
        .put("bucket/a")
        .header(CONTENT_SHA256, "STREAMING-UNSIGNED-PAYLOAD-TRAILER");
    put.header("x-amz-decoded-content-length", content.len())
        .body(body)
        .send()
        .ok();
    assert!(rig.store.get("bucket/a").unwrap() == content);
}

#[test]
fn what_s3_refuses_is_refused_and_changes_nothing() {
    let rig = Rig::new();
    rig.put("bucket/a").body("content").send().ok();
    let before = rig.store.list("").unwrap().objects;
    let put = || rig.put("bucket/a");
    for (request, status, code) in [
        (put().header("content-md5", ""), 400, "InvalidDigest"),
        (
            put().header("content-range", "bytes 0-0/7").body("x"),
            400,
            "InvalidRequest",
        ),
        (
            put().header("x-amz-expected-bucket-owner", "111122223333"),
            403,
            "AccessDenied",
        ),
        (put().header("x-amz-tagging", "a=1&a=2"), 400, "InvalidTag"),
        (
            put().query("X-Amz-Expires", 604_801).presigned(),
            400,
            "AuthorizationQueryParametersError",
        ),
        (
            put()
                .in_signed_chunks()
                .header("x-amz-decoded-content-length", 1_u64 << 51),
            400,
            "EntityTooLarge",
        ),
        (rig.copy("bucket/a", "bucket/a"), 400, "InvalidRequest"),
        (
            rig.delete_many(&["<Key>a</Key>"])
                .header(CONTENT_SHA256, "0".repeat(64)),
            400,
            "XAmzContentSHA256Mismatch",
        ),
    ] {
        let answer = request.send();
        answer.fails(status, code);
        assert_eq!(answer.first("RequestId"), answer.header("x-amz-request-id"));
        assert_eq!(answer.first("RequestId").len(), 16);
    }
    assert_eq!(rig.store.list("").unwrap().objects, before);
}

#[test]
fn headers_are_read_as_http_has_them() {
    let (rig, disposition) = (Rig::new(), "attachment; filename=\"résumé.pdf\"");
    let put = rig
        .put("bucket/a")
        .header("content-disposition", disposition);
    put.header("cache-control", "max-age=5")
        .body("0123456789")
        .send()
        .ok();
    for range in ["bytes=0-1,4-5", "bytes=5-2", "items=0-1"] {
        let got = rig.get("bucket/a").header("range", range).send();
        assert_eq!(
            (got.status, got.header("content-disposition"), &*got.text()),
            (200, disposition, "0123456789")
        );
    }
    for date in [
        "Sat, 01 Jan 2000 00:00:00 GMT",
        "Saturday, 01-Jan-00 00:00:00 GMT",
        "Sat Jan 15 00:00:00 2000",
    ] {
        assert_eq!(
            rig.get("bucket/a")
                .header("if-unmodified-since", date)
                .send()
                .status,
            412,
            "{date}"
        );
    }
    let mut known = rig.get("bucket/a");
    known.unsigned_lines = format!(
        "if-none-match: \"x\"\r\nif-none-match: {}\r\n",
        e_tag("0123456789")
    );
    let known = known.send();
    assert_eq!(
        (known.status, known.header("cache-control")),
        (304, "max-age=5")
    );
    let head = rig
        .request("HEAD", "bucket/a")
        .query("response-content-type", "a/b");
    assert_eq!(head.send().header("content-type"), "a/b");
}

#[test]
fn a_key_with_a_control_character_is_deleted_in_a_batch() {
    let rig = Rig::new();
    rig.put("bucket/a\u{1}").send().ok();
    // XML 1.0 has no such reference.
    rig.delete_many(&["<Key>a&#1;</Key>"])
        .send()
        .fails(400, "MalformedXML");
    rig.delete_many(&["<Key>a\u{1}</Key>"]).send().ok();
    assert_eq!(rig.names(), ["bucket/"]);
}

#[test]
fn tags_change_and_are_copied_while_the_object_stays() {
    let (rig, content) = (Rig::new(), noise(3, MIB));
    let tags = |name: &str| {
        let answer = rig.get(name).query("tagging", "").send().ok();
        [answer.all("Key"), answer.all("Value")].concat()
    };
    rig.put("bucket/a")
        .header("x-amz-tagging", "a%20b=c%26d")
        .body(&content)
        .send()
        .ok();
    rig.copy("bucket/a", "bucket/b").send().ok();
    let shards = rig.large_files(1);
    let xml = "<Tagging><TagSet><Tag><Key>new</Key><Value>é</Value></Tag></TagSet></Tagging>";
    rig.put("bucket/a")
        .query("tagging", "")
        .body(xml)
        .send()
        .ok();
    assert_eq!(
        [tags("bucket/a"), tags("bucket/b")],
        [["new", "é"], ["a b", "c&d"]]
    );
    let got = rig.get("bucket/a").send().ok();
    assert!(got.body == content && rig.large_files(1) == shards);
    assert_eq!(
        [got.header("etag"), got.header("x-amz-tagging-count")],
        [&*e_tag(&content), "1"]
    );
    rig.request("DELETE", "bucket/a")
        .query("tagging", "")
        .send()
        .ok();
    assert!(tags("bucket/a").is_empty());
}

#[test]
fn the_parts_of_an_upload_can_be_listed_and_read_by_number() {
    let (rig, parts) = (Rig::new(), ["first", "other", "the last"]);
    let id = rig
        .begin_upload("bucket/a")
        .header("x-amz-tagging", "k=v")
        .send()
        .first("UploadId");
    for (number, part) in (1..).zip(parts) {
        rig.part("bucket/a", &id, number).body(part).send().ok();
    }
    let tags = parts.map(e_tag);
    rig.complete(
        "bucket/a",
        &id,
        &Vec::from_iter((1..).zip(tags.iter().map(String::as_str))),
    )
    .send()
    .ok();
    let part = |number: usize| rig.get("bucket/a").query("partNumber", number).send();
    for (number, content) in (1..).zip(parts) {
        let got = part(number);
        assert_eq!(
            (got.status, &*got.text(), got.header("x-amz-mp-parts-count")),
            (206, content, "3")
        );
        assert_eq!(got.header("x-amz-tagging-count"), "1");
    }
    part(4).fails(416, "InvalidPartNumber");
    let attributes = rig
        .get("bucket/a")
        .query("attributes", "")
        .header("x-amz-object-attributes", "ObjectParts,ObjectSize");
    let attributes = attributes.send().ok();
    assert_eq!(attributes.all("Size"), ["5", "5", "8"]);
    assert_eq!(attributes.first("ObjectSize"), "18");
}

#[test]
fn each_object_is_its_own_null_version_and_has_the_private_access_list() {
    let rig = Rig::new();
    for name in ["bucket/a", "bucket/b"] {
        rig.put(name).send().ok();
    }
    assert!(
        rig.get("bucket")
            .query("versioning", "")
            .send()
            .ok()
            .all("Status")
            .is_empty()
    );
    let page = |marker: &str| {
        rig.get("bucket")
            .query("versions", "")
            .query("max-keys", 1)
            .query("key-marker", marker)
            .send()
            .ok()
    };
    let first = page("");
    assert_eq!(
        [first.first("Key"), first.first("VersionId")],
        ["a", "null"]
    );
    assert_eq!(page(&first.first("NextKeyMarker")).all("Key"), ["b"]);
    let list = rig.get("bucket/a").query("acl", "").send().ok();
    assert_eq!(
        [list.first("ID"), list.first("Permission")],
        [rig.store.id(), "FULL_CONTROL".into()]
    );
    let set = rig.put("bucket/a").query("acl", "").body(&list.body);
    set.clone().send().ok();
    let damaged = set.header("content-md5", "AAAAAAAAAAAAAAAAAAAAAA==");
    damaged.send().fails(400, "BadDigest");
}
