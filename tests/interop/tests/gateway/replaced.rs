//! An object in parts that is replaced or deleted while it is read. That is no damage.

use std::fs;

use lrrc::{Error, ProblemKind, TreeOptions};
use lrrc_interop::noise;
use s3s::S3Error;

use crate::rig::{MIB, Rig, e_tag};

const PATH: &str = "bucket/a";

/// Uploads four parts, each of which becomes an extent, and returns the content.
fn upload(rig: &Rig) -> Vec<u8> {
    let parts = [1, 2, 3, 4].map(|seed| noise(seed, 2 * MIB));
    let tags = parts.each_ref().map(e_tag);
    let id = rig.begin_upload(PATH).send().first("UploadId");
    for (number, part) in (1..).zip(&parts) {
        rig.part(PATH, &id, number).body(part).send().ok();
    }
    let listed = Vec::from_iter((1..).zip(tags.iter().map(String::as_str)));
    rig.complete(PATH, &id, &listed).send().ok();
    parts.concat()
}

#[test]
fn a_reader_is_told_what_happened_and_of_no_problem() {
    let rig = Rig::new();
    for deletes in [false, true] {
        upload(&rig);
        let object = rig.store.object(PATH).unwrap();
        let method = if deletes { "DELETE" } else { "PUT" };
        rig.request(method, PATH).send().ok();

        let output = rig.directory.path().join("out");
        let errors = [
            object.read_range(..).unwrap_err(),
            object.write_to(.., Vec::new()).unwrap_err(),
            object.salvage_to(.., Vec::new()).unwrap_err(),
            object
                .salvage(.., &output, &TreeOptions::new())
                .unwrap_err(),
        ];
        for error in errors {
            let is_told = matches!(error, Error::Replaced { deleted, .. } if deleted == deletes);
            assert!(is_told, "{error}");
            let status = S3Error::from(error).status_code().unwrap();
            assert_eq!(status, 503, "clients try that again");
        }
        assert_eq!(object.problems(), []);
        assert!(!output.exists());
    }
}

#[test]
fn a_shard_is_missing_only_if_its_extent_is_still_in_use() {
    let rig = Rig::new();
    let content = upload(&rig);
    let objects = [(); 2].map(|()| rig.store.object(PATH).unwrap());
    let shards = Vec::from_iter((2..=6).flat_map(|node| rig.large_files(node)));
    let kept = Vec::from_iter(shards.iter().map(|path| fs::read(path).unwrap()));

    for shard in rig.large_files(1) {
        fs::remove_file(shard).unwrap();
    }
    assert!(objects[0].read_range(..).unwrap() == content);
    let kinds = Vec::from_iter(objects[0].problems().iter().map(|problem| problem.kind));
    assert_eq!(kinds, [ProblemKind::Missing]);

    // As if the writer had so far removed only the shards on node 1.
    rig.put(PATH).body("new").send().ok();
    for (path, bytes) in shards.iter().zip(kept) {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    assert!(objects[1].read_range(..).unwrap() == content);
    assert_eq!(objects[1].problems(), []);
}
