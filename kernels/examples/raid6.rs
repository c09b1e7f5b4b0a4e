//! Protects three packets with two parities, loses two of the three, and gets them back.

use lrrc_kernels::{Error, Kernel, PreparedMatrix};

fn main() -> Result<(), Error> {
    let kernel = Kernel::from_env()?;
    let (a, b, c) = (b"any three of", b"five packets", b"are enough. ");

    // p = a + b + c, and q = a + 2b + 4c.
    let encode = PreparedMatrix::new(kernel, 2, 3, &[1, 1, 1, 1, 2, 4])?;
    let (mut p, mut q) = ([0; 12], [0; 12]);
    encode.apply(&[a, b, c], &mut [&mut p, &mut q])?;

    // Solved for a and b. In this field adding is XOR, and 1/3 is 0xf4:
    // b = (p + q + 5c) / 3, and a = p + b + c.
    let decode = PreparedMatrix::new(kernel, 2, 3, &[0xf5, 0xf4, 0x02, 0xf4, 0xf4, 0x03])?;
    let (mut new_a, mut new_b) = ([0; 12], [0; 12]);
    decode.apply(&[&p, &q, c], &mut [&mut new_a, &mut new_b])?;

    assert_eq!((&new_a, &new_b), (a, b));
    println!(
        "{kernel} recovered \"{}\" and \"{}\"",
        new_a.escape_ascii(),
        new_b.escape_ascii()
    );
    Ok(())
}
