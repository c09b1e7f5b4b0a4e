//! `LRRC_KERNEL`. This test has a process to itself because it changes the environment.

use lrrc_kernels::{Error, Kernel};

#[test]
fn the_environment_overrides_the_choice() {
    let chosen_by = |value: &str| {
        // SAFETY: no other test runs in this process.
        unsafe { std::env::set_var("LRRC_KERNEL", value) };
        Kernel::from_env()
    };
    for kernel in Kernel::available() {
        assert_eq!(chosen_by(kernel.name()), Ok(kernel));
    }
    assert_eq!(chosen_by(""), Ok(Kernel::best()));
    assert_eq!(
        chosen_by("mmx"),
        Err(Error::KernelUnavailable { name: "mmx".into() })
    );
}
