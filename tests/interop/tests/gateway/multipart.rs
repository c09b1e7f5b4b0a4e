//! Multipart uploads.

use lrrc_interop::noise;
use s3s::crypto::{Checksum, Crc32, Crc64Nvme, Md5, Sha256};

use crate::rig::{MIB, Rig, base64, e_tag};

const PATH: &str = "bucket/a";

#[test]
fn an_upload_survives_a_restart_and_its_parts_are_not_written_again() {
    let mut rig = Rig::new();
    let parts = [noise(1, 2 * MIB), noise(2, 2 * MIB + 1), noise(3, 10)];
    let tags = parts.each_ref().map(e_tag);
    let id = rig
        .begin_upload(PATH)
        .header("content-type", "text/plain")
        .send()
        .first("UploadId");
    rig.part(PATH, &id, 10).body(&parts[2]).send().ok();
    rig.part(PATH, &id, 2).body("replaced").send().ok();
    rig.part(PATH, &id, 3).body("never used").send().ok();
    rig.restart(|gateway| gateway);
    rig.part(PATH, &id, 2).body(&parts[1]).send().ok();
    rig.part(PATH, &id, 1).body(&parts[0]).send().ok();

    let list = |marker| {
        rig.get(PATH)
            .query("uploadId", &id)
            .query("max-parts", 3)
            .query("part-number-marker", marker)
            .send()
    };
    assert_eq!(list(0).all("PartNumber"), ["1", "2", "3"]);
    assert_eq!(
        [
            list(0).first("IsTruncated"),
            list(0).first("NextPartNumberMarker")
        ],
        ["true", "3"]
    );
    assert_eq!(list(3).all("ETag"), tags[2..]);
    assert!(rig.get("bucket").send().all("Key").is_empty());
    assert_eq!(rig.get("").send().all("Name"), ["bucket"]);

    let shards = rig.large_files(1);
    let complete = rig.complete(PATH, &id, &[(1, &tags[0]), (2, &tags[1]), (10, &tags[2])]);
    let of_parts = Md5::checksum(
        parts
            .each_ref()
            .map(|part| Md5::checksum(part))
            .as_flattened(),
    );
    let expected = format!("\"{}-3\"", hex::encode(of_parts));
    assert_eq!(complete.clone().send().ok().first("ETag"), expected);
    assert_eq!((shards.len(), rig.large_files(1)), (2, shards));
    assert_eq!(rig.names(), ["bucket/", PATH]);
    let got = rig.get(PATH).send();
    assert!(got.body == parts.concat());
    assert_eq!(
        [got.header("etag"), got.header("content-type")],
        [&*expected, "text/plain"]
    );
    assert_eq!(
        complete.send().ok().first("ETag"),
        expected,
        "a retry gets the same answer"
    );
}

#[test]
fn wrong_parts_and_ids_are_refused_and_an_abort_leaves_nothing() {
    let rig = Rig::new();
    rig.put(PATH).body("old").send().ok();
    let id = rig.begin_upload(PATH).send().first("UploadId");
    let [x, y] = [(1, "x"), (2, "y")].map(|(number, content)| {
        rig.part(PATH, &id, number)
            .body(content)
            .send()
            .header("etag")
            .to_owned()
    });
    let complete = |parts: &[(usize, &str)]| rig.complete(PATH, &id, parts);
    complete(&[(1, &y)]).send().fails(400, "InvalidPart");
    complete(&[(3, &x)]).send().fails(400, "InvalidPart");
    complete(&[(2, &y), (1, &x)])
        .send()
        .fails(400, "InvalidPartOrder");
    complete(&[(1, &x), (1, &x)])
        .send()
        .fails(400, "InvalidPartOrder");
    complete(&[]).send().fails(400, "MalformedXML");
    complete(&[(1, &x)])
        .header("x-amz-mp-object-size", 2)
        .send()
        .fails(400, "InvalidRequest");
    complete(&[(1, &x)])
        .header("if-none-match", "*")
        .send()
        .fails(412, "PreconditionFailed");
    for number in [0, 10_001] {
        rig.part(PATH, &id, number)
            .send()
            .fails(400, "InvalidArgument");
    }
    rig.part("bucket/b", &id, 1)
        .send()
        .fails(404, "NoSuchUpload");
    rig.part(PATH, &format!("{id}/1"), 1)
        .send()
        .fails(404, "NoSuchUpload");

    rig.request("DELETE", PATH)
        .query("uploadId", &id)
        .send()
        .ok();
    rig.part(PATH, &id, 1).send().fails(404, "NoSuchUpload");
    complete(&[(1, &x)]).send().fails(404, "NoSuchUpload");
    assert_eq!(rig.names(), ["bucket/", PATH]);
    assert_eq!(rig.get(PATH).send().text(), "old");
}

#[test]
fn a_part_that_arrives_after_an_abort_is_not_kept() {
    let rig = Rig::new();
    let id = rig.begin_upload(PATH).send().first("UploadId");
    let late = rig.part(PATH, &id, 1).body(noise(4, MIB)).send_when_asked();
    rig.request("DELETE", PATH)
        .query("uploadId", &id)
        .send()
        .ok();
    late.finish().fails(404, "NoSuchUpload");
    assert_eq!(rig.names(), ["bucket/"]);
}

#[test]
fn parts_are_copied_from_ranges() {
    let (rig, content) = (Rig::new(), noise(5, 2 * MIB));
    rig.put("bucket/source").body(&content).send().ok();
    let id = rig.begin_upload(PATH).send().first("UploadId");
    let copy = |number| {
        rig.part(PATH, &id, number)
            .header("x-amz-copy-source", "/bucket/source")
    };
    let range = |range: &str| copy(1).header("x-amz-copy-source-range", range).send();
    range("bytes=5-9000000").fails(400, "InvalidArgument");
    let tags = [
        range("bytes=5-9").first("ETag"),
        copy(2).send().first("ETag"),
    ];
    rig.complete(PATH, &id, &[(1, &tags[0]), (2, &tags[1])])
        .send()
        .ok();
    assert!(rig.get(PATH).send().body == [&content[5..10], &content].concat());
}

#[test]
fn an_object_gets_its_checksum_from_its_parts() {
    let rig = Rig::new();
    let (parts, whole) = (["first ", "", "third"], b"first third");
    let of_parts = parts.map(|part| Sha256::checksum(part.as_bytes()));
    for (algorithm, kind, expected) in [
        (
            "SHA256",
            "COMPOSITE",
            format!("{}-3", base64(Sha256::checksum(of_parts.as_flattened()))),
        ),
        ("CRC32", "FULL_OBJECT", base64(Crc32::checksum(whole))),
        (
            "CRC64NVME",
            "FULL_OBJECT",
            base64(Crc64Nvme::checksum(whole)),
        ),
    ] {
        let begin = rig
            .begin_upload(PATH)
            .header("x-amz-checksum-algorithm", algorithm);
        let id = begin
            .header("x-amz-checksum-type", kind)
            .send()
            .first("UploadId");
        let other = rig
            .part(PATH, &id, 1)
            .header("x-amz-sdk-checksum-algorithm", "SHA1");
        other.send().fails(400, "InvalidRequest");
        for (number, part) in (1..).zip(parts) {
            rig.part(PATH, &id, number).body(part).send().ok();
        }
        let tags = parts.map(e_tag);
        let complete = rig.complete(PATH, &id, &[(1, &tags[0]), (2, &tags[1]), (3, &tags[2])]);
        let header = format!("x-amz-checksum-{}", algorithm.to_lowercase());
        complete
            .clone()
            .header(&header, "AAAAAA==")
            .send()
            .fails(400, "BadDigest");
        complete.header(&header, &expected).send().ok();
        let got = rig
            .get(PATH)
            .header("x-amz-checksum-mode", "ENABLED")
            .send();
        assert_eq!(
            [got.header(&header), got.header("x-amz-checksum-type")],
            [&*expected, kind]
        );
    }
}

#[test]
fn uploads_are_listed_by_key_and_then_by_age() {
    let rig = Rig::new();
    rig.put("other").send().ok();
    let begin = |path| rig.begin_upload(path).send().first("UploadId");
    let [c, first_a, _, b, second_a] =
        ["bucket/c", "bucket/a", "other/a", "bucket/b/1", "bucket/a"].map(begin);
    rig.part("bucket/c", &c, 1).send().ok();
    let list = rig.get("bucket").query("uploads", "");
    let (mut request, mut ids) = (list.clone().query("max-uploads", 1), Vec::new());
    for is_truncated in ["true", "true", "true", "false"] {
        let page = request.clone().send();
        assert_eq!(page.first("IsTruncated"), is_truncated);
        ids.extend(page.all("UploadId"));
        request = request.query("key-marker", page.first("NextKeyMarker"));
        request = request.query("upload-id-marker", page.first("NextUploadIdMarker"));
    }
    assert_eq!(ids, [first_a, second_a, b, c]);
    let folded = list
        .clone()
        .query("delimiter", "/")
        .query("key-marker", "a")
        .send();
    assert_eq!(
        [folded.first("CommonPrefixes"), folded.first("Key")],
        ["<Prefix>b/</Prefix>", "c"]
    );
    assert_eq!(list.query("prefix", "b/").send().all("Key"), ["b/1"]);
}

#[test]
fn uploads_of_release_0_2_are_listed_among_the_others_and_go_with_their_bucket() {
    let rig = Rig::new();
    let begin = |path| rig.begin_upload(path).send().first("UploadId");
    let [a, longer, _, _] = ["bucket/a", "bucket/a!", "bucket/d/1", "bucket/d/2"].map(begin);
    let old = ["0".repeat(32), "f".repeat(32), "1".repeat(32)];
    for (id, target) in old.iter().zip(["bucket/a", "bucket/b", "other/a"]) {
        rig.store.put(format!("/uploads/{id}"), target).unwrap();
    }
    rig.part("bucket/b", &old[1], 1).send().ok();
    rig.part("bucket/a", &old[1], 1)
        .send()
        .fails(404, "NoSuchUpload");

    let list = rig
        .get("bucket")
        .query("uploads", "")
        .query("delimiter", "/");
    let all = list.clone().send();
    assert_eq!(all.all("UploadId"), [&*old[0], &a, &longer, &old[1]]);
    assert_eq!(all.all("CommonPrefixes"), ["<Prefix>d/</Prefix>"]);
    let after_a = list.query("key-marker", "a").query("max-uploads", 2).send();
    assert_eq!(after_a.all("Key"), ["a!", "b"]);
    assert_eq!(after_a.first("IsTruncated"), "true");

    rig.request("DELETE", "bucket").send().ok();
    assert_eq!(rig.names(), [format!("/uploads/{}", old[2])]);
}
