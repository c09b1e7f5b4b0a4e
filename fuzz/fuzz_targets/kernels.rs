//! Every kernel that this CPU has against shift-and-XOR, at any shape, length and alignment.
#![no_main]

use lrrc_kernels::{Kernel, PreparedMatrix};

/// What surrounds each output, and must still do so afterwards.
const FENCE: u8 = 0xA5;
const MARGIN: usize = 64;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [outputs, inputs, low, high, shift, rest @ ..] = bytes else {
        return;
    };
    let (outputs, inputs) = (1 + *outputs as usize % 14, 1 + *inputs as usize % 20);
    let length = usize::from(u16::from_le_bytes([*low, *high])) % 1100;
    let start = |index: usize| (*shift as usize + 7 * index) % MARGIN;
    let mut supply = rest.iter().copied().cycle().chain(std::iter::repeat(0));
    let factors = Vec::from_iter(supply.by_ref().take(outputs * inputs));
    let mut source = || {
        let bytes = supply.by_ref().take(MARGIN + length).enumerate();
        Vec::from_iter(bytes.map(|(at, byte)| byte ^ (at / 3) as u8))
    };
    let sources = Vec::from_iter((0..inputs).map(|_| source()));
    let sources = Vec::from_iter((0..inputs).map(|i| &sources[i][start(i)..][..length]));

    let blank = vec![vec![FENCE; length + 2 * MARGIN]; outputs];
    let mut expected = blank.clone();
    for (row, output) in windows(&mut expected, start, length)
        .into_iter()
        .enumerate()
    {
        output.fill(0);
        for (&factor, source) in factors[row * inputs..].iter().zip(&sources) {
            let products = source.iter().map(|&byte| multiply(factor, byte));
            output.iter_mut().zip(products).for_each(|(o, p)| *o ^= p);
        }
    }
    for kernel in Kernel::available() {
        let mut found = blank.clone();
        let mut targets = windows(&mut found, start, length);
        let matrix = PreparedMatrix::new(kernel, outputs, inputs, &factors).unwrap();
        matrix.apply(&sources, &mut targets).unwrap();
        assert!(found == expected, "{kernel} applies the matrix wrongly");

        let first = &mut found[0][start(0)..][..length];
        first.fill(0);
        for (&factor, source) in factors.iter().zip(&sources) {
            kernel.mul_add(factor, source, first).unwrap();
        }
        assert!(found == expected, "{kernel} multiplies and adds wrongly");
    }
});

fn windows(rows: &mut [Vec<u8>], start: impl Fn(usize) -> usize, length: usize) -> Vec<&mut [u8]> {
    let rows = rows.iter_mut().enumerate();
    Vec::from_iter(rows.map(|(index, row)| &mut row[start(index)..][..length]))
}

/// The product in GF(2⁸) with the polynomial 0x11D.
fn multiply(mut a: u8, b: u8) -> u8 {
    let mut product = 0;
    for bit in 0..8 {
        product ^= a * (b >> bit & 1);
        a = (a << 1) ^ (0x1D * (a >> 7));
    }
    product
}
