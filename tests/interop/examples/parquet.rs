//! Writes a Parquet file through `object_store`, removes three of six nodes, and reads it back.
//!
//!     cargo run -p lrrc-interop --example parquet

use std::sync::Arc;

use lrrc::backend::Backend;
use lrrc::{Layout, Store};
use lrrc_interop::parquet::{self, Result};
use object_store::ObjectStore;

#[tokio::main]
async fn main() -> Result<()> {
    let vault = tempfile::tempdir()?;
    // The only line that differs from a program for a local disk or S3.
    let objects: Arc<dyn ObjectStore> = Arc::new(Backend::new(Store::create(
        vault.path(),
        Layout::default(),
    )?));

    let path = "tables/squares.parquet".into();
    let rows = Vec::from_iter((0..100_000).map(|n| (n, format!("{n} squared is {}", n * n))));
    parquet::write(&*objects, &path, &rows).await?;
    println!("wrote {} rows to {path}", rows.len());

    for node in ["node-1", "node-2", "node-5"] {
        std::fs::remove_dir_all(vault.path().join(node))?;
        println!("removed {node}");
    }

    let read = parquet::read(objects, &path).await?;
    assert!(read == rows);
    println!("read the same {} rows back", read.len());
    Ok(())
}
