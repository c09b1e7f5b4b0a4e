//! CRC-64/NVME, of bytes and of a whole that is built from pieces. The store uses it too.

/// The CRC of `bytes`.
pub fn crc64(bytes: &[u8]) -> u64 {
    #[cfg(target_arch = "x86_64")]
    if let Some(folded) = lrrc_kernels::fold_crc64(bytes) {
        return crc64_by_tables(&folded);
    }
    if bytes.len() < SHORT {
        crc64_by_tables(bytes)
    } else {
        crc_fast::crc64_nvme(bytes)
    }
}

/// For fewer bytes than this, tables finish before vector instructions have started. The case is
/// common: the checksum of every packet includes a CRC of its place.
const SHORT: usize = 64;

/// Entry `[i][b]` is what byte `b` adds to a CRC when `i` more bytes follow it.
static TABLES: [[u64; 256]; 8] = {
    let mut tables = [[0; 256]; 8];
    let mut entry = 0;
    while entry < 8 * 256 {
        let following = entry / 256;
        let byte = entry % 256;
        let before = match following {
            0 => byte as u64,
            _ => tables[following - 1][byte],
        };
        tables[following][byte] = multiply(BYTE_SHIFTS[0], before);
        entry += 1;
    }
    tables
};

fn crc64_by_tables(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let add_word = |crc: u64, word: &[u8; 8]| {
        let bytes = (crc ^ u64::from_le_bytes(*word)).to_be_bytes();
        let terms = TABLES.iter().zip(bytes);
        terms.fold(0, |sum, (table, byte)| sum ^ table[usize::from(byte)])
    };
    let add_byte = |crc: u64, byte: &u8| crc >> 8 ^ TABLES[0][usize::from(crc as u8 ^ byte)];
    let after_words = words.iter().fold(!0, add_word);
    !rest.iter().fold(after_words, add_byte)
}

/// The CRC of `parts` laid end to end.
pub fn crc64_of_parts(parts: &[&[u8]]) -> u64 {
    let mut digest = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Nvme);
    parts.iter().for_each(|part| digest.update(part));
    digest.finalize()
}

/// What a piece with this `crc` adds to the CRC of a whole in which `following` bytes come after
/// it. The CRC of the whole is the XOR of these, in any order.
///
/// `crc_fast::checksum_combine` gets there by squaring a 64 x 64 bit matrix for each bit of the
/// length, which costs more than checksumming the piece did.
pub fn shifted(crc: u64, following: u64) -> u64 {
    multiply(factor_for(following), crc)
}

/// The CRC of some earlier bytes followed by `bytes`, given the `crc` of the earlier ones.
pub(crate) fn extended(crc: u64, bytes: &[u8]) -> u64 {
    shifted(crc, bytes.len() as u64) ^ crc64(bytes)
}

/// Tables that give [`shifted`] quickly, for one length that comes up again and again.
pub struct Shift {
    pub bytes: usize,
    /// For each four bits of a CRC, the lowest first, what each value of them becomes.
    nibbles: [[u64; 16]; 16],
}

impl Shift {
    pub fn by(bytes: usize) -> Self {
        let mut nibbles = [[0; 16]; 16];
        let mut term = factor_for(bytes as u64);
        for table in nibbles.iter_mut().rev() {
            for bit in [8, 4, 2, 1] {
                for higher in (0..16).step_by(2 * bit) {
                    table[higher + bit] = table[higher] ^ term;
                }
                term = times_x(term);
            }
        }
        Self { bytes, nibbles }
    }

    pub fn apply(&self, crc: u64) -> u64 {
        let tables = self.nibbles.iter().enumerate();
        tables.fold(0, |sum, (i, table)| {
            sum ^ table[(crc >> (4 * i)) as usize & 15]
        })
    }
}

/// The factor that moves a CRC past so many bytes.
fn factor_for(bytes: u64) -> u64 {
    let bits = (0..BYTE_SHIFTS.len()).filter(|bit| bytes >> bit & 1 == 1);
    bits.fold(1 << 63, |factor, bit| multiply(factor, BYTE_SHIFTS[bit]))
}

/// The CRC's polynomial. Here the top bit is the coefficient of x^0.
const POLYNOMIAL: u64 = 0x9A6C_9329_AC4B_C9B5;

/// Entry i is x^(8 * 2^i): the factor that moves a CRC past 2^i bytes.
const BYTE_SHIFTS: [u64; 64] = {
    let mut table = [1 << (63 - 8); 64];
    let mut i = 1;
    while i < table.len() {
        table[i] = multiply(table[i - 1], table[i - 1]);
        i += 1;
    }
    table
};

const fn multiply(mut a: u64, mut b: u64) -> u64 {
    let mut product = 0;
    while a != 0 {
        product ^= b * (a >> 63);
        b = times_x(b);
        a <<= 1;
    }
    product
}

const fn times_x(term: u64) -> u64 {
    (term >> 1) ^ (POLYNOMIAL * (term & 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_crc_is_the_catalogued_one() {
        assert_eq!(crc64(b"123456789"), 0xAE8B_1486_0A79_9888);
    }

    #[test]
    fn short_and_long_inputs_have_the_same_crc() {
        let bytes = Vec::from_iter((0..20 * SHORT).map(|i| (i * i * 31 + 7) as u8));
        for length in 0..bytes.len() {
            assert_eq!(crc64(&bytes[..length]), crc64_of_parts(&[&bytes[..length]]));
        }
    }

    #[test]
    fn shifted_pieces_add_up_to_the_whole() {
        let whole: Vec<u8> = (0..70_000u64).map(|i| (i * i / 7) as u8).collect();
        for cut in [0, 1, 8, 4097, 65_528, whole.len()] {
            let (a, b) = whole.split_at(cut);
            assert_eq!(shifted(crc64(a), b.len() as u64) ^ crc64(b), crc64(&whole));
            assert_eq!(Shift::by(b.len()).apply(crc64(a)) ^ crc64(b), crc64(&whole));
        }
        let far = (5 << 40) + 12_345;
        let expected = crc_fast::checksum_combine(crc_fast::CrcAlgorithm::Crc64Nvme, 77, 0, far);
        assert_eq!(shifted(77, far), expected);
    }
}
