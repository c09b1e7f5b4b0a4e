//! Nobody gets in without the keys, and nothing is done that was not asked for.

use std::time::Duration;

use lrrc::gateway::Gateway;

use crate::client::{ACCESS_KEY, Request, SECRET_KEY, Signing};
use crate::rig::{Rig, e_tag};

/// One request for each operation, in an order in which all succeed.
fn every_kind(rig: &Rig, id: &str, other_id: &str) -> Vec<Request> {
    vec![
        rig.get(""),
        rig.put("other"),
        rig.request("HEAD", "bucket"),
        rig.get("bucket").query("location", ""),
        rig.request("DELETE", "other"),
        rig.get("bucket"),
        rig.get("bucket").query("list-type", 2),
        rig.get("bucket/a"),
        rig.request("HEAD", "bucket/a"),
        rig.get("bucket/a").query("tagging", ""),
        rig.request("DELETE", "bucket/a").query("tagging", ""),
        rig.put("bucket/a")
            .query("tagging", "")
            .body("<Tagging><TagSet></TagSet></Tagging>"),
        rig.get("bucket").query("versioning", ""),
        rig.get("bucket").query("versions", ""),
        rig.get("bucket").query("acl", ""),
        rig.put("bucket")
            .query("acl", "")
            .header("x-amz-acl", "private"),
        rig.get("bucket/a").query("acl", ""),
        rig.put("bucket/a")
            .query("acl", "")
            .header("x-amz-acl", "private"),
        rig.get("bucket/a")
            .query("attributes", "")
            .header("x-amz-object-attributes", "ETag"),
        rig.put("bucket/b").body("new"),
        rig.copy("bucket/a", "bucket/c"),
        rig.begin_upload("bucket/d"),
        rig.part("bucket/up", id, 1).body("part"),
        rig.part("bucket/up", id, 2)
            .header("x-amz-copy-source", "bucket/a"),
        rig.get("bucket/up").query("uploadId", id),
        rig.get("bucket").query("uploads", ""),
        rig.complete("bucket/up", id, &[(1, &e_tag("part"))]),
        rig.request("DELETE", "bucket/up")
            .query("uploadId", other_id),
        rig.request("DELETE", "bucket/a"),
        rig.delete_many(&["<Key>b</Key>"]),
    ]
}

/// A rig with an object and two uploads, and the ids of those.
fn furnished() -> (Rig, [String; 2]) {
    let rig = Rig::new();
    rig.put("bucket/a").body("private content").send().ok();
    let ids = [(); 2].map(|()| rig.begin_upload("bucket/up").send().ok().first("UploadId"));
    (rig, ids)
}

#[test]
fn wrong_missing_and_expired_signatures_are_refused_for_each_kind_of_request() {
    for signing in [Signing::Header, Signing::Presigned] {
        let (rig, [id, other_id]) = furnished();
        let spoilers: [fn(&mut Request); 5] = [
            |request| request.keys.1 = "another secret",
            |request| request.keys.0 = "another-key",
            |request| request.signing = Signing::Unsigned,
            |request| request.signed_at -= Duration::from_secs(3600),
            |request| request.signed_at += Duration::from_secs(3600),
        ];
        for mut request in every_kind(&rig, &id, &other_id) {
            request.signing = signing;
            let before = rig.store.list("").unwrap().objects;
            for spoil in spoilers {
                let mut spoiled = request.clone();
                spoil(&mut spoiled);
                let answer = spoiled.clone().send();
                assert_eq!(answer.status, 403, "{spoiled:?}");
                for secret in [ACCESS_KEY, SECRET_KEY, "private content"] {
                    assert!(!answer.text().contains(secret));
                }
            }
            assert_eq!(rig.store.list("").unwrap().objects, before);
            request.signed_at = std::time::SystemTime::now();
            request.send().ok();
        }
        assert_eq!(rig.log(), "");
    }
}

#[test]
fn a_read_only_gateway_reads_and_refuses_every_write() {
    let (mut rig, [id, other_id]) = furnished();
    rig.restart(|gateway| gateway.read_only(true));
    let before = rig.store.list("").unwrap().objects;
    for request in every_kind(&rig, &id, &other_id) {
        match request.method {
            "GET" | "HEAD" => drop(request.send().ok()),
            _ => request.send().fails(403, "AccessDenied"),
        }
    }
    assert_eq!(rig.store.list("").unwrap().objects, before);
}

#[test]
fn keys_that_only_read_are_refused_for_every_write() {
    let (mut rig, [id, other_id]) = furnished();
    let keys = ("reader", "the reader's secret");
    rig.restart(|gateway| gateway.read_keys(keys.0, keys.1).unwrap());
    let before = rig.store.list("").unwrap().objects;
    for signing in [Signing::Header, Signing::Presigned] {
        for mut request in every_kind(&rig, &id, &other_id) {
            (request.keys, request.signing) = (keys, signing);
            match request.method {
                "GET" | "HEAD" => drop(request.send().ok()),
                _ => request.send().fails(403, "AccessDenied"),
            }
        }
    }
    assert_eq!(rig.store.list("").unwrap().objects, before);
    rig.put("bucket/b").send().ok();
    let gateway = Gateway::new(rig.store.clone(), ACCESS_KEY, SECRET_KEY).unwrap();
    assert!(gateway.read_keys("reader", SECRET_KEY).is_err());
}

#[test]
fn a_presigned_url_takes_its_own_metadata_and_no_header_that_it_did_not_sign() {
    let (rig, _) = furnished();
    let upload = rig
        .put("bucket/b")
        .query("x-amz-meta-owner", "me")
        .presigned();
    let mut copy = upload.clone();
    copy.unsigned_lines = "x-amz-copy-source: bucket/a\r\n".into();
    copy.send().fails(403, "AccessDenied");
    upload.body("mine").send().ok();
    let got = rig.get("bucket/b").presigned().send().ok();
    assert_eq!(
        (&*got.text(), got.header("x-amz-meta-owner")),
        ("mine", "me")
    );
}

#[test]
fn other_ways_of_signing_are_refused() {
    let (rig, _) = furnished();
    let mut old = rig
        .get("bucket/a")
        .header("authorization", format!("AWS {ACCESS_KEY}:c2lnbmF0dXJl"));
    old.signing = Signing::Unsigned;
    assert!(old.send().first("Message").contains("AWS4-HMAC-SHA256"));
    let twice = rig.get("bucket/a").query("Signature", "x");
    twice.send().fails(400, "InvalidArgument");
    let form = rig
        .request("POST", "bucket")
        .header("content-type", "multipart/form-data; boundary=x");
    form.send().fails(501, "NotImplemented");
}

#[test]
fn what_lrrc_lacks_is_not_implemented_and_changes_nothing() {
    let (rig, [id, _]) = furnished();
    let before = rig.store.list("").unwrap().objects;
    let put = || rig.put("bucket/a");
    for request in [
rig.put("bucket").query("versioning", "").body("<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>"),
rig.put("tagged").body("<CreateBucketConfiguration><Tags><Tag><Key>a</Key><Value>b</Value></Tag></Tags></CreateBucketConfiguration>"),
rig.put("zonal").body("<CreateBucketConfiguration><Bucket><Type>Directory</Type></Bucket></CreateBucketConfiguration>"),
rig.get("bucket").query("policy", ""),
        rig.get("bucket").query("unheardOf", ""),
put().query("acl", "").body("<AccessControlPolicy><AccessControlList></AccessControlList></AccessControlPolicy>"),
rig.get("bucket/a").query("versionId", "3"),
        rig.request("DELETE", "bucket/a").query("versionId", "3"),
        rig.request("DELETE", "bucket/a")
            .header("x-amz-if-match-size", 1),
        rig.request("DELETE", "bucket")
            .query("metadataConfiguration", ""),
        put().query("renameObject", ""),
        put().query("uploadId", id),
        put().query("x-amz-acl", "public-read"),
        put().header("x-amz-acl", "public-read"),
        put().header("x-amz-server-side-encryption", "AES256"),
        put().header("x-amz-object-lock-mode", "COMPLIANCE"),
        put().header("if-unmodified-since", "Sat, 01 Jan 2000 00:00:00 GMT"),
        put().header("x-amz-write-offset-bytes", 15),
        put().header("x-amz-checksum-xxhash64", "AAAAAAAAAAA="),
        put().header("if-none-match", "\"x\""),
    ] {
        request.send().fails(501, "NotImplemented");
    }
    assert_eq!(rig.store.list("").unwrap().objects, before);
}

#[test]
fn keys_that_protect_nothing_are_refused_and_none_is_shown() {
    let rig = Rig::new();
    let new = |access, secret| Gateway::new(rig.store.clone(), access, secret);
    for (access, secret) in [
        ("", SECRET_KEY),
        ("x/y", SECRET_KEY),
        (ACCESS_KEY, ""),
        (ACCESS_KEY, "x/y"),
    ] {
        let message = new(access, secret).unwrap_err().to_string();
        assert!(!message.contains("x/y") && !message.contains("loopback"));
    }
    assert!(!format!("{:?}", new(ACCESS_KEY, SECRET_KEY)).contains("loopback"));
}
