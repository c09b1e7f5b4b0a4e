//! Bucket nodes take credentials only from the environment, which a running test cannot safely
//! change. Cargo sets these variables for this package's tests and examples.

fn main() {
    for (name, value) in [
        ("LOOPBACK_ACCESS_KEY_ID", "loopback-key"),
        ("LOOPBACK_SECRET_ACCESS_KEY", "loopback-secret"),
        ("HOSTED_ACCESS_KEY_ID", "loopback-key"),
        ("HOSTED_SECRET_ACCESS_KEY", "loopback-secret"),
        ("HOSTED_VIRTUAL_HOSTED_STYLE_REQUEST", "true"),
        ("WRONG_ACCESS_KEY_ID", "loopback-key"),
        ("WRONG_SECRET_ACCESS_KEY", "wrong-secret"),
        ("WRONG_SESSION_TOKEN", "wrong-token"),
    ] {
        println!("cargo::rustc-env={name}={value}");
    }
    println!("cargo::rerun-if-changed=build.rs");
}
