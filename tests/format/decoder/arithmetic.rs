//! The checksum and the field.

/// Gauss-Jordan elimination on rows of `m` coefficients and a packet. Gives the `m` packets, joined.
pub fn solve(mut rows: Vec<Vec<u8>>, m: usize) -> Option<Vec<u8>> {
    for j in 0..m {
        let found = (j..rows.len()).find(|&i| rows[i][j] != 0)?;
        rows.swap(j, found);
        let inverse = (1..=255).find(|&x| multiply(x, rows[j][j]) == 1)?;
        let pivot: Vec<u8> = rows[j].iter().map(|&x| multiply(x, inverse)).collect();
        for row in &mut rows {
            let factor = row[j];
            for (x, &y) in row.iter_mut().zip(&pivot) {
                *x ^= multiply(factor, y);
            }
        }
        rows[j] = pivot;
    }
    Some(
        rows[..m]
            .iter()
            .flat_map(|row| &row[m..])
            .copied()
            .collect(),
    )
}

/// The product in GF(2⁸) with the polynomial 0x11D.
fn multiply(a: u8, b: u8) -> u8 {
    let double = |x: u8| (x << 1) ^ ((x >> 7) * 0x1D);
    (0..8)
        .rev()
        .fold(0, |x, i| double(x) ^ (((b >> i) & 1) * a))
}

/// CRC-64/NVME.
pub fn crc(bytes: &[u8]) -> u64 {
    let shift = |x: u64, _| (x >> 1) ^ ((x & 1) * 0x9A6C_9329_AC4B_C9B5);
    let step = |x, &byte| (0..8).fold(x ^ u64::from(byte), shift);
    !bytes.iter().fold(!0, step)
}

/// A little-endian integer of up to eight bytes.
pub fn int(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |x, &byte| (x << 8) | u64::from(byte))
}

/// All but the last word of `bytes`, if that word is the CRC of `prefix` and the rest.
pub fn checked<'a>(prefix: &[u8], bytes: &'a [u8]) -> Option<&'a [u8]> {
    let (body, sum) = bytes.split_last_chunk::<8>()?;
    (crc(&[prefix, body].concat()) == int(sum)).then_some(body)
}
