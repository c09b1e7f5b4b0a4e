//! Makes a newer CPU look, to this process, like one that has AVX2 and no more.
//!
//! Not every peer can be told which instructions to use, but all ask the CPU. Linux can make that
//! question fault, and the handler here answers it without GFNI and AVX-512.

use std::arch::x86_64::{__cpuid_count, CpuidResult};
use std::error::Error;
use std::{io, mem, ptr};

use libc::{REG_RAX, REG_RBX, REG_RCX, REG_RDX, REG_RIP, c_int, c_void};

const ARCH_SET_CPUID: c_int = 0x1012;
/// The bytes of the instruction.
const CPUID: [u8; 2] = [0x0f, 0xa2];
/// The leaf that lists the features, and their bits in it. No other part of AVX-512 counts
/// without its foundation.
const FEATURES: u32 = 7;
const EBX_AVX512F: u32 = 1 << 16;
const ECX_GFNI: u32 = 1 << 8;

/// Must come before any library looks at the CPU, since they keep the answer.
pub fn hide_newer_features() -> Result<(), Box<dyn Error>> {
    // SAFETY: zeros are a valid action, and the handler has the signature that its flag asks for.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = answer as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO;
        libc::sigaction(libc::SIGSEGV, &action, ptr::null_mut());
    }
    let refused = !allow_cpuid(false);
    let cause = io::Error::last_os_error();
    if is_x86_feature_detected!("gfni") || is_x86_feature_detected!("avx512f") {
        return Err(if refused {
            format!("--avx2 needs `cpuid_fault` among the flags in /proc/cpuinfo: {cause}").into()
        } else {
            "--avx2 came too late to hide this CPU's features".into()
        });
    }
    Ok(())
}

/// Whether the system agreed.
fn allow_cpuid(allowed: bool) -> bool {
    // SAFETY: it touches no memory.
    unsafe { libc::syscall(libc::SYS_arch_prctl, ARCH_SET_CPUID, usize::from(allowed)) == 0 }
}

extern "C" fn answer(signal: c_int, _: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the system hands over the context of the thread, which is stopped meanwhile.
    let registers = unsafe { &mut (*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs };
    let [rax, rbx, rcx, rdx, rip] =
        [REG_RAX, REG_RBX, REG_RCX, REG_RDX, REG_RIP].map(|register| register as usize);
    // SAFETY: this is code that the thread was running. If it is unreadable, the process ends as
    // it would have anyway.
    if unsafe { *(registers[rip] as *const [u8; 2]) } != CPUID {
        // SAFETY: the default is always a valid action. A real fault now comes again, and is fatal.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
        return;
    }
    let result = ask(registers[rax] as u32, registers[rcx] as u32);
    registers[rax] = result.eax.into();
    registers[rbx] = result.ebx.into();
    registers[rcx] = result.ecx.into();
    registers[rdx] = result.edx.into();
    registers[rip] += CPUID.len() as i64;
}

fn ask(leaf: u32, subleaf: u32) -> CpuidResult {
    allow_cpuid(true);
    let mut result = __cpuid_count(leaf, subleaf);
    allow_cpuid(false);
    if (leaf, subleaf) == (FEATURES, 0) {
        result.ebx &= !EBX_AVX512F;
        result.ecx &= !ECX_GFNI;
    }
    result
}
