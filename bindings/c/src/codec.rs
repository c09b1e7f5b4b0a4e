//! Encoding and decoding.

use std::ffi::{CStr, c_char};

use lrrc_code::{Code, Codec, Layout, Shard, ShardSet};

use crate::pointers::{Bytes, Output, array, given, hand_over, inputs, outputs};
use crate::status::{Failure, Status, guard};

/// `lrrc_shard_info`.
#[repr(C)]
struct ShardInfo {
    layout: [u8; 32],
    node: usize,
    content_size: u64,
    content_checksum: u64,
}

#[unsafe(no_mangle)]
unsafe extern "C" fn lrrc_codec_new(layout: *const c_char, codec: *mut *mut Codec) -> Status {
    let make = || {
        if layout.is_null() {
            return Err(Failure::null("layout"));
        }
        // SAFETY: the header asks for a string.
        let text = unsafe { CStr::from_ptr(layout) }.to_string_lossy();
        let layout: Layout = text.parse().map_err(Failure::invalid)?;
        Ok(Codec::new(Code::new(layout)))
    };
    // SAFETY: the header asks for a place for the handle.
    guard(|| unsafe { hand_over("codec", codec, make) })
}

#[unsafe(no_mangle)]
extern "C" fn lrrc_codec_free(codec: Option<Box<Codec>>) {
    drop(codec);
}

#[unsafe(no_mangle)]
extern "C" fn lrrc_codec_n(codec: Option<&Codec>) -> usize {
    codec.map_or(0, |codec| codec.code().layout().n())
}

#[unsafe(no_mangle)]
extern "C" fn lrrc_codec_k(codec: Option<&Codec>) -> usize {
    codec.map_or(0, |codec| codec.code().layout().k())
}

#[unsafe(no_mangle)]
extern "C" fn lrrc_codec_shard_size(codec: Option<&Codec>, content_size: usize) -> usize {
    codec.map_or(0, |codec| codec.shard_bytes(content_size))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn lrrc_encode(
    codec: Option<&Codec>,
    content: *const u8,
    content_size: usize,
    shards: *const *mut u8,
    count: usize,
    shard_size: usize,
) -> Status {
    guard(|| {
        let codec = given("codec", codec)?;
        // SAFETY: the header asks for buffers of these sizes.
        unsafe {
            let content = array("content", content, content_size)?;
            let starts = array("shards", shards, count)?;
            let mut shards = outputs("shards", starts, shard_size, &[content])?;
            Ok(codec.encode_shards(content, &mut shards)?)
        }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn lrrc_decode(
    codec: Option<&Codec>,
    shards: *const Bytes,
    count: usize,
    start: *mut u8,
    capacity: usize,
    size: *mut usize,
) -> Status {
    let output = Output {
        start,
        capacity,
        size,
    };
    guard(|| {
        // SAFETY: the header asks for buffers of these sizes.
        unsafe {
            let shards = inputs("shards", shards, count)?;
            let mut set = ShardSet::new(given("codec", codec)?, &shards)?;
            let content = output.room(set.length(), &shards)?;
            Ok(set.decode(content)?)
        }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn lrrc_shard_check(
    shard: *const u8,
    shard_size: usize,
    info: *mut ShardInfo,
) -> Status {
    guard(|| {
        let info = given("info", std::ptr::NonNull::new(info))?;
        // SAFETY: the header asks for a buffer of this size.
        let shard = Shard::parse(unsafe { array("shard", shard, shard_size) }?)?;
        shard.verify()?;
        let mut found = ShardInfo {
            layout: [0; _],
            node: shard.node().number(),
            content_size: shard.length(),
            content_checksum: shard.checksum(),
        };
        let layout = shard.layout().to_string();
        found.layout[..layout.len()].copy_from_slice(layout.as_bytes());
        // SAFETY: the header asks for a place for it.
        unsafe { info.write(found) };
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn lrrc_codec_save(
    codec: Option<&Codec>,
    start: *mut u8,
    capacity: usize,
    size: *mut usize,
) -> Status {
    let output = Output {
        start,
        capacity,
        size,
    };
    // SAFETY: the header asks for a buffer of this capacity.
    guard(|| unsafe { output.write(&given("codec", codec)?.code().to_bytes()) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn lrrc_codec_load(
    bytes: *const u8,
    size: usize,
    codec: *mut *mut Codec,
) -> Status {
    let make = || {
        // SAFETY: the header asks for a buffer of this size.
        let bytes = unsafe { array("bytes", bytes, size) }?;
        Ok(Codec::new(Code::from_bytes(bytes)?))
    };
    // SAFETY: the header asks for a place for the handle.
    guard(|| unsafe { hand_over("codec", codec, make) })
}
