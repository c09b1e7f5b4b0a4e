//! The codec for C programs. `include/lrrc.h` says what each function does and requires, and that is
//! the safety contract of every `unsafe fn` here.

// From the top down, each importing only from later lines:
//   matrix, codec, plan    the functions of the header
//   pointers               from C's pointers to references
//   status                 from errors and panics to codes

mod codec;
mod matrix;
mod plan;
mod pointers;
mod status;

use std::ffi::c_char;

#[unsafe(no_mangle)]
extern "C" fn lrrc_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
