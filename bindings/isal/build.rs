//! Gives the library ISA-L's name. A preloaded library answers a `dlopen` only of the name that it has.

fn main() {
    println!("cargo::rerun-if-env-changed=LRRC_ISAL_SONAME");
    let name = std::env::var("LRRC_ISAL_SONAME").unwrap_or("libisal.so.2".into());
    if std::env::var("CARGO_CFG_TARGET_OS").as_deref() == Ok("linux") {
        println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,{name}");
    }
}
