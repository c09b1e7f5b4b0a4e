//! Choosing a kernel.

use std::{env, fmt};

use crate::backend::Backend;
use crate::error::Error;
use crate::isa::BACKENDS;

/// One way to multiply. Holding a `Kernel` proves that this CPU can run it.
///
/// All kernels give the same bytes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Kernel {
    /// An index into `BACKENDS`. Only [`Kernel::available`] makes one, after asking the CPU.
    index: usize,
}

impl Kernel {
    /// The fastest kernel this CPU has.
    pub fn best() -> Self {
        Self::available()
            .next()
            .expect("the table kernel runs anywhere")
    }

    /// The kernel that the environment variable `LRRC_KERNEL` names, or [`Kernel::best`] if it is
    /// unset or empty.
    ///
    /// # Errors
    ///
    /// Those of [`Kernel::by_name`].
    pub fn from_env() -> Result<Self, Error> {
        match env::var_os("LRRC_KERNEL") {
            Some(name) if !name.is_empty() => Self::by_name(&name.to_string_lossy()),
            _ => Ok(Self::best()),
        }
    }

    /// The kernel called `gfni-avx512`, `gfni-avx2`, `avx512`, `avx2`, `ssse3`, `neon` or `table`.
    ///
    /// # Errors
    ///
    /// [`Error::KernelUnavailable`], whose message lists the kernels that do run here.
    pub fn by_name(name: &str) -> Result<Self, Error> {
        Self::available()
            .find(|kernel| kernel.name() == name)
            .ok_or_else(|| Error::KernelUnavailable { name: name.into() })
    }

    /// Every kernel this CPU has, fastest first. The last is always `table`.
    pub fn available() -> impl Iterator<Item = Self> {
        (0..BACKENDS.len())
            .filter(|&index| (BACKENDS[index].detect)())
            .map(|index| Self { index })
    }

    /// The name that [`Kernel::by_name`] takes.
    pub fn name(self) -> &'static str {
        self.backend().name
    }

    /// Adds `coefficient * source` to `target`, byte by byte.
    ///
    /// To combine several packets, a [`PreparedMatrix`](crate::PreparedMatrix) is faster.
    ///
    /// ```
    /// let mut target = [0x01, 0x00];
    /// lrrc_kernels::Kernel::best().mul_add(2, &[0x03, 0x80], &mut target)?;
    /// assert_eq!(target, [0x07, 0x1d]);
    /// # Ok::<(), lrrc_kernels::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::PacketLength`] if the two differ in length.
    pub fn mul_add(self, coefficient: u8, source: &[u8], target: &mut [u8]) -> Result<(), Error> {
        if source.len() != target.len() {
            return Err(Error::PacketLength {
                expected: source.len(),
                given: target.len(),
            });
        }
        // SAFETY: `self` exists, so the CPU has this backend's instructions.
        unsafe { (self.backend().mul_add)(coefficient, source, target) };
        Ok(())
    }

    pub(crate) fn backend(self) -> &'static Backend {
        &BACKENDS[self.index]
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Kernel").field(&self.name()).finish()
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
