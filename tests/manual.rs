//! The commands in the README and the guide work as they are printed.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

/// Stand-ins for the two programs that a test cannot run. `scripts/test-install` runs the real cargo.
const STAND_INS: [(&str, &str); 2] = [
    (
        "cargo",
        r#"[ "$1" != run ] || { shift 2; exec lrrc "$@"; }"#,
    ),
    (
        "ssh",
        r#"while [ "${1#-}" != "$1" ]; do shift 2; done; shift; exec sh -c "$*""#,
    ),
];

/// Runs a page's `sh` blocks in order in `directory`, which also stands in for the root of `/mnt`.
fn run_page(page: &str, directory: &Path) {
    let tools = TempDir::new().unwrap();
    for (name, body) in STAND_INS {
        let path = tools.path().join(name);
        fs::write(&path, format!("#!/bin/sh\n{body}\n")).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    }
    std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_lrrc"), tools.path().join("lrrc")).unwrap();
    let blocks = page.split("```sh\n").skip(1);
    let script: String = blocks
        .map(|block| block.split("```").next().unwrap())
        .collect();
    let script = script.replace("/mnt/", &format!("{}/mnt/", directory.display()));
    let output = Command::new("bash")
        .args(["-exo", "pipefail", "-c", &script])
        .env(
            "PATH",
            format!(
                "{}:{}",
                tools.path().display(),
                std::env::var("PATH").unwrap()
            ),
        )
        .env_remove("LRRC_SSH")
        .env_remove("LRRC_REMOTE_COMMAND")
        .current_dir(directory)
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

#[test]
fn the_readme_and_the_guide_run() {
    let directory = TempDir::new().unwrap();
    let path = |relative: &str| directory.path().join(relative);
    fs::write(path("Cargo.lock"), include_str!("../Cargo.lock")).unwrap();
    run_page(include_str!("../README.md"), directory.path());
    assert!(path("copy.lock").is_file() && path("vault/node-6").is_dir());

    fs::remove_dir_all(path("vault")).unwrap();
    let image = Vec::from_iter((0..1_000_000u32).map(|i| (i % 253) as u8));
    fs::write(path("big.iso"), &image).unwrap();
    fs::create_dir_all(path("photos/2026")).unwrap();
    fs::write(path("photos/2026/cat.jpg"), "meow").unwrap();
    run_page(include_str!("../docs/guide.md"), directory.path());
    assert!(fs::read(path("copy.iso")).unwrap() == image);
    for restored in ["restored", "rescued-photos"] {
        assert_eq!(
            fs::read(path(restored).join("2026/cat.jpg")).unwrap(),
            b"meow"
        );
    }
    assert!(path("mnt/d/spread/objects").is_dir());
}
