//! Uploads in numbered parts.

use futures_util::TryStreamExt;
use lrrc::backend::Backend;
use lrrc::{PutOptions, Source, Store};
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{Attribute, Error, ObjectStore, ObjectStoreExt};

use crate::{backend, remove_nodes};

fn stored(backend: &Backend) -> usize {
    backend.store().list("").unwrap().objects.len()
}

#[tokio::test]
async fn an_upload_outlasts_its_backend_and_a_node_and_leaves_only_its_object() {
    let (first, directory) = backend();
    let path = Path::from("a/b");
    let id = first.create_multipart(&path).await.unwrap();
    let end = first.put_part(&path, &id, 1, "end".into()).await.unwrap();
    first.put_part(&path, &id, 7, "spare".into()).await.unwrap();
    let listed: Vec<_> = first.list(None).try_collect().await.unwrap();
    assert_eq!((listed.len(), stored(&first)), (0, 3));
    drop(first);
    remove_nodes(&directory, &[1]);

    let second = Backend::new(Store::open(directory.path()).unwrap());
    let start = second.put_part(&path, &id, 0, "the ".into()).await.unwrap();
    let parts = vec![start, end];
    second.complete_multipart(&path, &id, parts).await.unwrap();
    let object = second.get(&path).await.unwrap();
    assert_eq!(object.bytes().await.unwrap(), "the end");
    assert_eq!(stored(&second), 1);
}

#[tokio::test]
async fn wrong_parts_paths_and_ids_are_refused_and_an_abort_leaves_nothing() {
    let (backend, _directory) = backend();
    let (path, longer) = (Path::from("a"), Path::from("ab"));
    backend.put(&path, "old".into()).await.unwrap();
    let id = backend.create_multipart(&path).await.unwrap();
    let replaced = backend.put_part(&path, &id, 0, "x".into()).await.unwrap();
    let part = backend.put_part(&path, &id, 0, "y".into()).await.unwrap();
    for (path, parts, words) in [
        (&path, vec![replaced], "part 0"),
        (&path, vec![part.clone(), part.clone()], "part 1"),
        (&longer, vec![part], "to this path is under way"),
    ] {
        let refused = backend.complete_multipart(path, &id, parts).await;
        assert!(refused.unwrap_err().to_string().contains(words), "{words}");
    }
    backend.abort_multipart(&path, &id).await.unwrap();
    let late = backend.put_part(&path, &id, 1, "z".into()).await;
    assert!(matches!(late, Err(Error::NotFound { .. })));
    assert_eq!(backend.store().get("a").unwrap(), b"old");
    assert_eq!(stored(&backend), 1);
}

/// The first release stored an upload as these objects. It took any number of parts, too.
#[tokio::test]
async fn an_upload_that_the_first_release_began_is_completed() {
    for count in [3, 10_001] {
        let (backend, _directory) = backend();
        let id = "0123456789abcdef0123456789abcdef".to_owned();
        let batch = backend.store().batch().unwrap();
        let options = PutOptions::new().attribute("http:content-type", "text/plain");
        batch
            .put(format!("/uploads/{id}"), Source::Bytes(b"a/b"), &options)
            .unwrap();
        let contents = Vec::from_iter((0..count).map(|index| format!("{index},")));
        let put = |(index, content): (usize, &String)| {
            let (name, content) = (format!("/uploads/{id}/{index}"), content.as_bytes());
            let content_id = batch
                .put(name, Source::Bytes(content), &PutOptions::new())
                .unwrap()
                .version;
            PartId { content_id }
        };
        let parts = contents.iter().enumerate().map(put).collect();
        batch.finish().unwrap();

        let path = Path::from("a/b");
        backend.complete_multipart(&path, &id, parts).await.unwrap();
        let object = backend.get(&path).await.unwrap();
        assert_eq!(
            object.attributes.get(&Attribute::ContentType),
            Some(&"text/plain".into())
        );
        assert!(object.bytes().await.unwrap() == contents.concat());
        assert_eq!(stored(&backend), 1);
    }
}

#[tokio::test]
async fn a_get_of_parts_that_a_writer_takes_away_tells_what_became_of_the_object() {
    let (backend, _directory) = backend();
    let path = Path::from("a");
    for deletes in [false, true] {
        let id = backend.create_multipart(&path).await.unwrap();
        let mut parts = Vec::new();
        for index in 0..3 {
            let content = vec![index as u8; 1 << 20].into();
            parts.push(backend.put_part(&path, &id, index, content).await.unwrap());
        }
        backend.complete_multipart(&path, &id, parts).await.unwrap();

        let begun = backend.get(&path).await.unwrap();
        if deletes {
            backend.delete(&path).await.unwrap();
            assert!(matches!(begun.bytes().await, Err(Error::NotFound { .. })));
        } else {
            backend.put(&path, "new".into()).await.unwrap();
            assert!(matches!(
                begun.bytes().await,
                Err(Error::Precondition { .. })
            ));
        }
    }
}

#[tokio::test]
async fn a_rebuilt_catalog_keeps_an_open_upload_and_brings_back_no_part_of_a_completed_one() {
    let (backend, directory) = backend();
    let path = Path::from("joined");
    let mut uploads = Vec::new();
    for _ in 0..2 {
        let id = backend.create_multipart(&path).await.unwrap();
        let mut parts = Vec::new();
        for index in 0..2 {
            let content = vec![index as u8; 300_000].into();
            parts.push(backend.put_part(&path, &id, index, content).await.unwrap());
        }
        uploads.push((id, parts));
    }
    let (id, parts) = uploads.pop().unwrap();
    backend.complete_multipart(&path, &id, parts).await.unwrap();
    let before = backend.store().list("").unwrap().objects;
    assert_eq!(before.len(), 4);

    for number in 1..=6 {
        let catalog = directory.path().join(format!("node-{number}/objects/00"));
        std::fs::remove_dir_all(catalog).unwrap();
    }
    let store = Store::open(directory.path()).unwrap();
    let options = lrrc::RepairOptions::new().rebuild_catalog(true);
    assert!(store.repair(&options).unwrap().is_complete());
    assert_eq!(store.list("").unwrap().objects, before);
}
