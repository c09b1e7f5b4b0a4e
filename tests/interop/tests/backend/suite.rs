//! Every function of `object_store::integration`.

use object_store::integration;

macro_rules! suite {
    ($($name:ident($($argument:expr),*);)*) => {$(
        #[tokio::test]
        async fn $name() {
            let (backend, _directory) = crate::backend();
            integration::$name(&backend, $($argument),*).await;
        }
    )*};
}

suite! {
    put_get_delete_list();
    put_get_attributes();
    get_opts();
    put_opts(true);
    stream_get();
    list_uses_directories_correctly();
    list_with_delimiter();
    list_with_offset_exclusivity();
    rename_and_copy();
    copy_if_not_exists();
    copy_rename_nonexistent_object();
    multipart_race_condition(true);
    multipart_out_of_order();
}

/// These take the store a second time, as another trait.
macro_rules! extensions {
    ($($name:ident),*) => {$(
        #[tokio::test]
        async fn $name() {
            let (backend, _directory) = crate::backend();
            integration::$name(&backend, &backend).await;
        }
    )*};
}

extensions!(
    list_paginated,
    multipart,
    multipart_with_opts,
    multipart_put_part_out_of_order
);

#[tokio::test]
async fn get_nonexistent_object() {
    let (backend, _directory) = crate::backend();
    let read = integration::get_nonexistent_object(&backend, None).await;
    assert!(matches!(read, Err(object_store::Error::NotFound { .. })));
}
