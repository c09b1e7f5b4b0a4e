//! The kernels: three ways to multiply, and the instructions that each CPU offers for them.
//!
//! Files here implement the traits of [`crate::vector`] and never walk over packets. They may import
//! `vector`, `field` and `backend`.

#[cfg(target_arch = "x86_64")]
mod gfni;
#[cfg(all(feature = "shuffle", target_arch = "aarch64"))]
mod neon;
#[cfg(all(
    feature = "shuffle",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
mod shuffle;
mod table;
#[cfg(target_arch = "x86_64")]
mod x86;

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::*;

use crate::backend::{Backend, backend};

/// Every kernel of this build, fastest first. The last runs anywhere.
pub(crate) static BACKENDS: &[Backend] = &[
    #[cfg(target_arch = "x86_64")]
    backend!("gfni-avx512", gfni::Gfni<__m512i>, is_x86_feature_detected: "gfni", "avx512f", "avx512bw"),
    #[cfg(target_arch = "x86_64")]
    backend!("gfni-avx2", gfni::Gfni<__m256i>, is_x86_feature_detected: "gfni", "avx2"),
    #[cfg(all(feature = "shuffle", target_arch = "x86_64"))]
    backend!("avx512", shuffle::Shuffle<__m512i>, is_x86_feature_detected: "avx512f", "avx512bw"),
    #[cfg(all(feature = "shuffle", target_arch = "x86_64"))]
    backend!("avx2", shuffle::Shuffle<__m256i>, is_x86_feature_detected: "avx2"),
    #[cfg(all(feature = "shuffle", target_arch = "x86_64"))]
    backend!("ssse3", shuffle::Shuffle<__m128i>, is_x86_feature_detected: "ssse3"),
    #[cfg(all(feature = "shuffle", target_arch = "aarch64"))]
    backend!("neon", shuffle::Shuffle<std::arch::aarch64::uint8x16_t>, is_aarch64_feature_detected: "neon"),
    backend!("table", table::Table),
];
