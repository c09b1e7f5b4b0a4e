//! The matrices that this thread has used last, by their coefficients. ISA-L's tables have no
//! destructor, so nothing can be tied to them.

use std::cell::RefCell;
use std::io::Write;
use std::sync::LazyLock;

use lrrc_kernels::{Kernel, PreparedMatrix, Program};

const MOST_MATRICES: usize = 32;
/// The most coefficients in all the cached matrices but the newest. Each takes up to 64 bytes.
const MOST_COEFFICIENTS: usize = 16 << 10;
/// The bytes of each buffer after which the search for a cheaper program is likely to repay its time.
const WORTH_A_SEARCH: usize = 2 << 20;

/// The kernel of every call. `LRRC_ISAL_REPORT` has its name printed, which also proves to a user
/// that this library is the one at work.
pub static KERNEL: LazyLock<Kernel> = LazyLock::new(|| {
    let kernel = Kernel::from_env().unwrap_or_else(|_| Kernel::best());
    if std::env::var_os("LRRC_ISAL_REPORT").is_some_and(|value| !value.is_empty()) {
        let _ = writeln!(
            std::io::stderr(),
            "lrrc-isal: coding with the {kernel} kernel"
        );
    }
    kernel
});

thread_local! {
    /// The most recently used first.
    static MATRICES: RefCell<Vec<Matrix>> = const { RefCell::new(Vec::new()) };
}

struct Matrix {
    coefficients: Vec<u8>,
    rows: usize,
    form: Form,
}

enum Form {
    /// Quick to prepare, which matters to a decoder that has another matrix for each call.
    Dense {
        matrix: PreparedMatrix,
        bytes_so_far: usize,
    },
    /// The cheapest program, once the matrix has been used enough to repay the search.
    Searched(Program),
}

/// Sets each output to its row of `coefficients` times the inputs. All buffers have one length.
pub fn apply(coefficients: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    let rows = outputs.len();
    let cached = MATRICES.try_with(|matrices| {
        let matrices = &mut *matrices.borrow_mut();
        let is_hit = |known: &Matrix| known.rows == rows && known.coefficients == coefficients;
        match matrices.iter().position(is_hit) {
            Some(index) => matrices[..=index].rotate_right(1),
            None => {
                make_room(matrices);
                matrices.insert(0, Matrix::new(coefficients, rows));
            }
        }
        matrices[0].apply(inputs, outputs);
    });
    // A thread that is ending has no cache.
    if cached.is_err() {
        Matrix::new(coefficients, rows).apply(inputs, outputs);
    }
}

fn make_room(matrices: &mut Vec<Matrix>) {
    matrices.truncate(MOST_MATRICES - 1);
    let mut total = 0;
    matrices.retain(|matrix| {
        total += matrix.coefficients.len();
        total <= MOST_COEFFICIENTS
    });
}

impl Matrix {
    const FITS: &str = "the coefficients and the buffers were counted together";

    fn new(coefficients: &[u8], rows: usize) -> Self {
        let matrix = PreparedMatrix::new(*KERNEL, rows, coefficients.len() / rows, coefficients);
        Self {
            coefficients: coefficients.to_vec(),
            rows,
            form: Form::Dense {
                matrix: matrix.expect(Self::FITS),
                bytes_so_far: 0,
            },
        }
    }

    fn apply(&mut self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        if let Form::Dense { bytes_so_far, .. } = &mut self.form {
            *bytes_so_far += outputs[0].len();
            if *bytes_so_far >= WORTH_A_SEARCH {
                let program =
                    Program::from_matrix(*KERNEL, self.rows, inputs.len(), &self.coefficients);
                self.form = Form::Searched(program.expect(Self::FITS));
            }
        }
        let applied = match &self.form {
            Form::Dense { matrix, .. } => matrix.apply(inputs, outputs),
            Form::Searched(program) => program.apply(inputs, outputs),
        };
        applied.expect(Self::FITS);
    }
}
