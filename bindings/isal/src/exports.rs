//! ISA-L's functions on tables and buffers.
//!
//! ISA-L has most of them under a name for each instruction set. All those names are here, because
//! with a preloaded library any that was left out would read our tables, and ISA-L's own differ from
//! release to release.

use std::ffi::c_int;

use smallvec::SmallVec;

use crate::arguments::{array, count};
use crate::coding::{add, combine};
use crate::field::{Cell, cell_of, coefficient_of};

type Coefficients = SmallVec<[u8; 256]>;

/// Exports a function under a name, and under that name with each of the suffixes.
macro_rules! export {
    (@each $name:expr, [$($suffix:literal)*], $function:tt) => {
        $(export!(@one concat!($name, $suffix), $function);)*
    };
    (@one $name:expr, ($($function:tt)*)) => {
        const _: () = {
            #[unsafe(export_name = $name)]
            unsafe extern "C" fn exported $($function)*
        };
    };
    ($name:expr, $suffixes:tt, $($function:tt)*) => {
        export!(@each $name, $suffixes, ($($function)*));
    };
}

unsafe fn init_tables(coefficients: &[u8], tables: *mut Cell) {
    for (index, &coefficient) in coefficients.iter().enumerate() {
        // SAFETY: the caller has room for a cell for each, and a cell needs no alignment.
        unsafe { tables.add(index).write(*cell_of(coefficient)) };
    }
}

unsafe fn encode(
    len: c_int,
    k: c_int,
    tables: *const Cell,
    sources: *const *const u8,
    targets: &[*mut u8],
) {
    // SAFETY: the caller has k cells for each target, k sources, and `len` bytes in each buffer.
    unsafe {
        let cells = array(tables, count(k) * targets.len());
        let coefficients = Coefficients::from_iter(cells.iter().map(coefficient_of));
        combine(count(len), &coefficients, array(sources, count(k)), targets);
    }
}

/// Adds the source that is at `index` among the k.
unsafe fn update(
    len: c_int,
    k: c_int,
    index: c_int,
    tables: *const Cell,
    source: *const u8,
    targets: &[*mut u8],
) {
    // SAFETY: the caller has k cells for each target, and `len` bytes in each buffer.
    unsafe {
        let cell = |row: usize| &*tables.add(row * count(k) + count(index));
        let coefficients =
            Coefficients::from_iter((0..targets.len()).map(cell).map(coefficient_of));
        add(count(len), &coefficients, source, targets);
    }
}

export!("ec_init_tables", ["" "_base"], (k: c_int, rows: c_int, matrix: *const u8, tables: *mut Cell) {
    // SAFETY: the contract is the caller's.
    unsafe { init_tables(array(matrix, count(k) * count(rows)), tables) }
});

export!("gf_vect_mul_init", [""], (coefficient: u8, table: *mut Cell) {
    // SAFETY: the contract is the caller's.
    unsafe { init_tables(&[coefficient], table) }
});

export!("gf_vect_mul", ["" "_base" "_sse" "_avx"],
    (len: c_int, table: *const Cell, source: *const u8, target: *mut u8) -> c_int {
    // SAFETY: the contract is the caller's.
    unsafe { encode(len, 1, table, &source, &[target]) };
    0
});

export!("xor_gen", ["" "_base" "_sse" "_avx" "_avx512"],
    (buffers: c_int, len: c_int, starts: *const *mut u8) -> c_int {
    // ISA-L wants two sources at least.
    if buffers < 3 {
        return 1;
    }
    let sources = count(buffers) - 1;
    let ones = Coefficients::from_elem(1, sources);
    // SAFETY: the contract is the caller's. The last of the buffers is the target.
    unsafe { combine(count(len), &ones, array(starts.cast(), sources), &[*starts.add(sources)]) };
    0
});

/// The functions that ISA-L has for every instruction set.
macro_rules! export_coding {
    ($suffixes:tt) => {
        export!("ec_encode_data", $suffixes, (len: c_int, k: c_int, rows: c_int,
            tables: *const Cell, sources: *const *const u8, targets: *const *mut u8) {
            // SAFETY: the contract is the caller's.
            unsafe { encode(len, k, tables, sources, array(targets, count(rows))) }
        });
        export!("ec_encode_data_update", $suffixes, (len: c_int, k: c_int, rows: c_int,
            index: c_int, tables: *const Cell, source: *const u8, targets: *const *mut u8) {
            // SAFETY: the contract is the caller's.
            unsafe { update(len, k, index, tables, source, array(targets, count(rows))) }
        });
        export!("gf_vect_dot_prod", $suffixes,
            (len: c_int, k: c_int, tables: *const Cell, sources: *const *const u8, target: *mut u8) {
            // SAFETY: the contract is the caller's.
            unsafe { encode(len, k, tables, sources, &[target]) }
        });
        export!("gf_vect_mad", $suffixes,
            (len: c_int, k: c_int, index: c_int, tables: *const Cell, source: *const u8, target: *mut u8) {
            // SAFETY: the contract is the caller's.
            unsafe { update(len, k, index, tables, source, &[target]) }
        });
    };
}

export_coding!(["" "_base" "_sse" "_avx" "_avx2" "_avx512" "_neon"]);

/// The functions that have their number of targets in their name.
macro_rules! export_rows {
    ($suffixes:tt, $($rows:literal)*) => {$(
        export!(concat!("gf_", $rows, "vect_dot_prod"), $suffixes, (len: c_int, k: c_int,
            tables: *const Cell, sources: *const *const u8, targets: *const *mut u8) {
            // SAFETY: the contract is the caller's.
            unsafe { encode(len, k, tables, sources, array(targets, $rows)) }
        });
        export!(concat!("gf_", $rows, "vect_mad"), $suffixes, (len: c_int, k: c_int, index: c_int,
            tables: *const Cell, source: *const u8, targets: *const *mut u8) {
            // SAFETY: the contract is the caller's.
            unsafe { update(len, k, index, tables, source, array(targets, $rows)) }
        });
    )*};
}

export_rows!(["_sse" "_avx" "_avx2" "_avx512" "_neon"], 2 3 4 5 6);
