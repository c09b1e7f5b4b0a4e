//! Writing and reading a Parquet file through any [`ObjectStore`]. Nothing here knows of lrrc.

use std::io::{self, Write};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, WriteMultipart};
use parquet::data_type::{ByteArray, ByteArrayType, Int64Type};
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, FileReader, Length, SerializedFileReader};
use parquet::file::writer::SerializedFileWriter;
use parquet::record::RowAccessor;
use parquet::schema::parser::parse_message_type;
use tokio::runtime::Handle;

/// Any error.
pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;
/// A row of the table: an id and a label.
pub type Row = (i64, String);

const SCHEMA: &str = "message row { required int64 id; required binary label (UTF8); }";
const ROWS_PER_GROUP: usize = 25_000;

/// Writes `rows` as a multipart upload.
pub async fn write(objects: &dyn ObjectStore, path: &Path, rows: &[Row]) -> Result<()> {
    let upload = objects.put_multipart(path).await?;
    let upload = Upload(WriteMultipart::new_with_chunk_size(upload, 1 << 20));
    let schema = Arc::new(parse_message_type(SCHEMA)?);
    let mut file = SerializedFileWriter::new(upload, schema, Arc::default())?;
    for rows in rows.chunks(ROWS_PER_GROUP) {
        let ids = Vec::from_iter(rows.iter().map(|row| row.0));
        let labels = Vec::from_iter(rows.iter().map(|row| ByteArray::from(row.1.as_str())));
        let mut group = file.next_row_group()?;
        let mut column = group.next_column()?.ok_or("no id column")?;
        column.typed::<Int64Type>().write_batch(&ids, None, None)?;
        column.close()?;
        let mut column = group.next_column()?.ok_or("no label column")?;
        let typed = column.typed::<ByteArrayType>();
        typed.write_batch(&labels, None, None)?;
        column.close()?;
        group.close()?;
    }
    file.into_inner()?.0.finish().await?;
    Ok(())
}

/// Reads the rows back by byte ranges: first the footer, and then each page.
pub async fn read(objects: Arc<dyn ObjectStore>, path: &Path) -> Result<Vec<Row>> {
    let ranges = Ranges {
        size: objects.head(path).await?.size,
        path: path.clone(),
        runtime: Handle::current(),
        objects,
    };
    let read = move || {
        let rows = SerializedFileReader::new(ranges)?;
        let mut read = Vec::new();
        for row in rows.get_row_iter(None)? {
            let row = row?;
            read.push((row.get_long(0)?, row.get_string(1)?.clone()));
        }
        Ok(read)
    };
    tokio::task::spawn_blocking(read).await?
}

struct Upload(WriteMultipart);

impl Write for Upload {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Ranges {
    objects: Arc<dyn ObjectStore>,
    path: Path,
    size: u64,
    runtime: Handle,
}

impl Length for Ranges {
    fn len(&self) -> u64 {
        self.size
    }
}

impl ChunkReader for Ranges {
    type T = bytes::buf::Reader<Bytes>;

    /// Asked only for the footer's last bytes and for page headers, which are short.
    fn get_read(&self, start: u64) -> parquet::errors::Result<Self::T> {
        Ok(self.get_bytes(start, 16 << 10)?.reader())
    }

    fn get_bytes(&self, start: u64, length: usize) -> parquet::errors::Result<Bytes> {
        let range = start..start + length as u64;
        let read = self.objects.get_range(&self.path, range);
        (self.runtime.block_on(read)).map_err(|error| ParquetError::External(error.into()))
    }
}
