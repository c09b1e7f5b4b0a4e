//! Each library, called the fastest way its public interface allows. Tables are built untimed.

use std::error::Error;
use std::hint::black_box;

use erasure_isa_l_sys as isal;
use fgf::ops::{CoeffMatrix, mul_into_matrix_at_with, mul_into_matrix_with};
use fgf::{Elem, FiniteField, Polynomial, RS};
use lrrc_kernels::{Kernel, PreparedMatrix};
use reed_solomon_erasure::galois_8::ReedSolomon;
use reed_solomon_simd::ReedSolomonEncoder;

use crate::packets::{Shape, noise};
use crate::{memory, plain};

/// Makes the region of outputs from that of the inputs, so many times over. It leaves the inputs as
/// they are, though one peer asks for the right to write them.
pub type Run = Box<dyn FnMut(&mut [u8], &mut [u8], usize)>;

pub struct Coder {
    /// Its key in the JSON. Coders that share a key are reported as the fastest of them.
    pub name: &'static str,
    /// The matrix whose product it must write, if it applies one.
    pub matrix: Option<Vec<u8>>,
    pub run: Run,
}

pub fn dense(shape: Shape, kernel: Kernel) -> Result<Vec<Coder>, Box<dyn Error>> {
    // No zeros and no ones, so that nobody can skip a multiply.
    let dense: Vec<u8> = noise(shape.inputs * shape.outputs)
        .iter()
        .map(|c| c % 254 + 2)
        .collect();
    let applying = |name, run| Coder {
        name,
        matrix: Some(dense.clone()),
        run,
    };
    let other = |name, run| Coder {
        name,
        matrix: None,
        run,
    };
    Ok(vec![
        applying("lrrc", lrrc(shape, &dense, kernel)?),
        applying("isal", isal_best(shape, &dense)),
        applying("fgf", fgf(shape, &dense)),
        other("reed_solomon_simd", reed_solomon_simd(shape)?),
        other("memory", memory::run(shape, false)),
        other("memory", memory::run(shape, true)),
        applying("lrrc_avx2", lrrc(shape, &dense, Kernel::by_name("avx2")?)?),
        applying("isal_avx2", isal_avx2(shape, &dense)),
        applying("plain_avx2", plain::run(shape, &dense)),
        reed_solomon_erasure(shape)?,
    ])
}

pub fn lrrc(shape: Shape, matrix: &[u8], kernel: Kernel) -> Result<Run, Box<dyn Error>> {
    let matrix = PreparedMatrix::new(kernel, shape.outputs, shape.inputs, matrix)?;
    Ok(Box::new(move |inputs, region, times| {
        let (inputs, mut outputs) = (shape.shared(inputs), shape.packets(region));
        for _ in 0..times {
            matrix
                .apply(&inputs, black_box(&mut outputs))
                .expect("the packets fit the matrix");
        }
    }))
}

type InitTables = unsafe extern "C" fn(i32, i32, *mut u8, *mut u8);
type EncodeData = unsafe extern "C" fn(i32, i32, i32, *mut u8, *mut *mut u8, *mut *mut u8);

fn isal_tables(inputs: usize, outputs: usize, matrix: &[u8], init: InitTables) -> Vec<u8> {
    assert_eq!(matrix.len(), inputs * outputs);
    let mut tables = vec![0; 32 * matrix.len()];
    // SAFETY: ISA-L only reads the matrix, and writes at most 32 bytes a coefficient.
    unsafe {
        init(
            inputs as i32,
            outputs as i32,
            matrix.as_ptr().cast_mut(),
            tables.as_mut_ptr(),
        )
    };
    tables
}

pub fn isal_best(shape: Shape, matrix: &[u8]) -> Run {
    isal(shape, matrix, isal::ec_init_tables, isal::ec_encode_data)
}

pub fn isal_avx2(shape: Shape, matrix: &[u8]) -> Run {
    isal(
        shape,
        matrix,
        isal::ec_init_tables_base,
        isal::ec_encode_data_avx2,
    )
}

fn isal(shape: Shape, matrix: &[u8], init: InitTables, encode: EncodeData) -> Run {
    let mut tables = isal_tables(shape.inputs, shape.outputs, matrix, init);
    Box::new(move |inputs, region, times| {
        let inputs = shape.shared(inputs);
        let mut sources: Vec<_> = inputs.iter().map(|p| p.as_ptr().cast_mut()).collect();
        let mut targets: Vec<_> = shape
            .packets(region)
            .iter_mut()
            .map(|p| p.as_mut_ptr())
            .collect();
        let [len, k, rows] = [shape.packet_bytes, shape.inputs, shape.outputs].map(|n| n as i32);
        for _ in 0..times {
            // SAFETY: the packets and tables have this shape, ISA-L only reads the sources, and
            // `main` has checked for AVX2.
            unsafe {
                encode(
                    len,
                    k,
                    rows,
                    tables.as_mut_ptr(),
                    sources.as_mut_ptr(),
                    targets.as_mut_ptr(),
                )
            };
        }
    })
}

/// Says whether ISA-L uses GFNI, and refuses one that ignores it on a CPU that has it.
///
/// Its GFNI code reads bit matrices where the rest read nibble tables. So if `ec_init_tables`
/// writes a bit matrix and `ec_encode_data` gives the right bytes, both took the GFNI path.
pub fn isal_path() -> Result<&'static str, &'static str> {
    const IDENTITY: u64 = 0x0102_0408_1020_4080;
    let gfni = isal_tables(1, 1, &[1], isal::ec_init_tables).starts_with(&IDENTITY.to_le_bytes());
    match (gfni, is_x86_feature_detected!("gfni")) {
        (true, _) => Ok("its GFNI path"),
        (false, false) => Ok("byte shuffles"),
        (false, true) => Err("ISA-L ignores this CPU's GFNI; rebuild it with a newer nasm"),
    }
}

fn fgf(shape: Shape, matrix: &[u8]) -> Run {
    type Field = FiniteField<2, 8, Polynomial<RS>>;
    let Shape {
        inputs,
        outputs,
        packet_bytes,
        padding,
    } = shape;
    let by_column: Vec<_> = (0..matrix.len())
        .map(|n| Elem::<Field>::from_raw(matrix[n % outputs * inputs + n / outputs]))
        .collect();
    let matrix = CoeffMatrix::from_source_major(inputs, outputs, &by_column);
    let starts: Vec<_> = (0..outputs).map(|row| row * shape.stride()).collect();
    Box::new(move |inputs, region, times| {
        let inputs = shape.shared(inputs);
        for _ in 0..times {
            if padding == 0 {
                mul_into_matrix_with(black_box(region), packet_bytes, &matrix, &inputs);
            } else {
                mul_into_matrix_at_with(black_box(region), packet_bytes, &starts, &matrix, &inputs);
            }
        }
    })
}

/// It takes no matrix but its own, which encoding unit vectors reveals.
fn reed_solomon_erasure(shape: Shape) -> Result<Coder, Box<dyn Error>> {
    let coder = ReedSolomon::new(shape.inputs, shape.outputs)?;
    let unit = |i| (0..shape.inputs).map(|j| u8::from(i == j)).collect();
    let units: Vec<Vec<u8>> = (0..shape.inputs).map(unit).collect();
    let mut rows = vec![vec![0; shape.inputs]; shape.outputs];
    coder.encode_sep(&units, &mut rows)?;
    let run: Run = Box::new(move |inputs, region, times| {
        let (inputs, mut outputs) = (shape.shared(inputs), shape.packets(region));
        for _ in 0..times {
            coder
                .encode_sep(&inputs, black_box(&mut outputs))
                .expect("the packets fit the code");
        }
    });
    Ok(Coder {
        name: "reed_solomon_erasure",
        matrix: Some(rows.concat()),
        run,
    })
}

/// A different code, over GF(2^16). It copies the inputs in and keeps the outputs to itself.
fn reed_solomon_simd(shape: Shape) -> Result<Run, Box<dyn Error>> {
    let mut encoder = ReedSolomonEncoder::new(shape.inputs, shape.outputs, shape.packet_bytes)?;
    Ok(Box::new(move |inputs, _, times| {
        let inputs = shape.shared(inputs);
        for _ in 0..times {
            for input in &inputs {
                encoder
                    .add_original_shard(input)
                    .expect("the packets fit the code");
            }
            black_box(encoder.encode().expect("every input was added").recovery(0));
        }
    }))
}
