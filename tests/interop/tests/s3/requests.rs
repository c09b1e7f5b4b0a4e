//! Providers charge for each request, and each takes a round trip.

use std::fs;

use lrrc::{TreeOptions, VerifyOptions};
use lrrc_interop::noise;

use crate::{Vault, options};

const FOLDERS: u64 = 12;
const FILES_IN_A_FOLDER: u64 = 100;

fn content(folder: u64, file: u64) -> Vec<u8> {
    let number = folder * FILES_IN_A_FOLDER + file;
    noise(number, 100 + (number as usize * 37) % 4000)
}

impl Vault {
    /// Runs `job` on a fresh handle, as a command would, and checks how many requests it makes.
    #[track_caller]
    fn assert_requests<T>(
        &self,
        most: usize,
        what: &str,
        job: impl FnOnce(&lrrc::Store) -> T,
    ) -> T {
        self.server.take_requests();
        // The longest lease, so that few renewals are counted on a busy machine.
        let patient = options()
            .sync(true)
            .timeout(std::time::Duration::from_secs(120));
        let outcome = job(&self.open(patient));
        let requests = self.server.take_requests();
        println!("{what}: {} requests", requests.len());
        assert!(requests.len() <= most, "{what}: {requests:#?}");
        outcome
    }
}

#[test]
fn a_tree_of_small_files_costs_few_requests() {
    let vault = Vault::new("exact", "bbbbbb");
    let (tree, copy) = (
        vault.directory.path().join("tree"),
        vault.directory.path().join("copy"),
    );
    let places = || (0..FOLDERS).flat_map(|d| (0..FILES_IN_A_FOLDER).map(move |f| (d, f)));
    for (folder, file) in places() {
        fs::create_dir_all(tree.join(folder.to_string())).unwrap();
        fs::write(tree.join(format!("{folder}/{file}")), content(folder, file)).unwrap();
    }
    let usual = TreeOptions::new();

    let stored =
        vault.assert_requests(150, "encode", |store| store.put_tree("tree", &tree, &usual));
    assert!(stored.unwrap().is_complete());

    let restored =
        vault.assert_requests(150, "decode", |store| store.get_tree("tree", &copy, &usual));
    assert!(restored.unwrap().is_complete());
    for (folder, file) in places() {
        assert!(fs::read(copy.join(format!("{folder}/{file}"))).unwrap() == content(folder, file));
    }

    let quick = VerifyOptions::new().quick(true);
    let health = vault.assert_requests(150, "status", |store| store.verify(&quick));
    assert!(health.unwrap().is_healthy());

    let listing = vault.assert_requests(30, "list a folder", |store| store.list("tree/7/"));
    assert!(listing.unwrap().objects.len() >= FILES_IN_A_FOLDER as usize);

    vault.assert_requests(150, "delete", |store| {
        let objects = store.list("").unwrap().objects;
        let batch = store.batch().unwrap();
        objects
            .iter()
            .for_each(|object| batch.delete(&object.name).unwrap());
        assert!(batch.finish().unwrap().missed.is_empty());
    });
    assert!(vault.store.list("").unwrap().objects.is_empty());
    assert!(vault.shards(1).is_empty());
}

#[test]
fn a_small_object_costs_a_few_requests_for_each_bucket() {
    let vault = Vault::new("exact", "bbbbbb");
    vault.store.put("earlier", "hello").unwrap();
    // Eleven, and three more if the machine is so busy that the lease is renewed.
    vault.assert_requests(6 * 14, "put", |store| {
        store.put("a", noise(1, 4096)).unwrap()
    });
    let got = vault.assert_requests(6 * 5, "get", |store| store.get("a").unwrap());
    assert!(got == noise(1, 4096));
}
