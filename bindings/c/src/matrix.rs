//! The caller's own matrix.

use lrrc_kernels::{Kernel, Program};

use crate::pointers::{array, given, hand_over, outputs};
use crate::status::{Failure, Result, Status, guard};

/// The most rows, and the most columns. Running out of memory would end the caller's process.
const LONGEST_SIDE: usize = 1024;

#[unsafe(no_mangle)]
unsafe extern "C" fn lrrc_matrix_new(
    rows: usize,
    columns: usize,
    coefficients: *const u8,
    matrix: *mut *mut Program,
) -> Status {
    let make = || {
        let sides = 1..=LONGEST_SIDE;
        if !sides.contains(&rows) || !sides.contains(&columns) {
            return Err(Failure::invalid(format!(
                "a matrix has 1 to {LONGEST_SIDE} rows and columns, not {rows} and {columns}"
            )));
        }
        // SAFETY: the header asks for so many coefficients.
        let coefficients = unsafe { array("coefficients", coefficients, rows * columns) }?;
        Program::from_matrix(Kernel::best(), rows, columns, coefficients).map_err(Failure::invalid)
    };
    // SAFETY: the header asks for a place for the handle.
    guard(|| unsafe { hand_over("matrix", matrix, make) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn lrrc_matrix_apply(
    matrix: Option<&Program>,
    sources: *const *const u8,
    targets: *const *mut u8,
    size: usize,
) -> Status {
    guard(|| {
        let matrix = given("matrix", matrix)?;
        // SAFETY: the header asks for a buffer of `size` bytes for each column and each row.
        unsafe {
            let starts = array("inputs", sources, matrix.inputs())?.iter();
            let inputs = starts.map(|&start| array("inputs", start, size));
            let inputs = inputs.collect::<Result<Vec<_>>>()?;
            let starts = array("outputs", targets, matrix.outputs())?;
            let mut outputs = outputs("outputs", starts, size, &inputs)?;
            matrix
                .apply(&inputs, &mut outputs)
                .map_err(Failure::invalid)
        }
    })
}

#[unsafe(no_mangle)]
extern "C" fn lrrc_matrix_free(matrix: Option<Box<Program>>) {
    drop(matrix);
}
