//! Odd names, and stored paths that point outside the destination.

use std::os::unix::fs::symlink;

use lrrc::{ObjectKind, PutOptions, Source, Store};

use crate::support::{LAYOUTS, Sandbox, os};

const ODD: [&[u8]; 10] = [
    b"two words",
    b"-rf",
    b"line\nbreak",
    b"\x1b[31mred",
    "файл-文件-📦".as_bytes(),
    b"latin-\xe9\xff",
    &[b'x'; 255],
    b"back\\slash",
    b"a",
    b"A",
];

#[test]
fn odd_names_are_stored_and_restored_alone_and_in_a_tree() {
    for layout in LAYOUTS {
        let sandbox = Sandbox::new();
        for name in ODD {
            let path = [b"t/", name].concat();
            sandbox.write(os(&path), name);
            sandbox
                .run_with(&format!("encode v --layout {layout}"), &[&path])
                .exits(0);
        }
        sandbox.ok("encode v t");
        sandbox.lose([1, 2]);
        sandbox.ok("decode v t -o out");
        assert_eq!(sandbox.tree("out"), sandbox.tree("t"));
        for name in ODD {
            sandbox.run_with("decode v --force --", &[name]).exits(0);
            assert_eq!(sandbox.read(os(name)), name);
        }
    }
}

#[test]
fn listings_and_messages_escape_control_characters() {
    for layout in LAYOUTS {
        let sandbox = Sandbox::with_file(layout, 1);
        for name in ODD {
            sandbox
                .run_with("encode v file", &[&[b"--name=", name].concat()])
                .exits(0);
        }
        let listing = sandbox
            .ok("ls v")
            .prints(r"line\nbreak")
            .prints(r"latin-\xe9\xff");
        assert_eq!(listing.text().lines().count(), ODD.len() + 1);
        assert!(!listing.text().contains('\x1b'));
        let exact = sandbox.ok("ls v latin --json").json();
        assert_eq!(exact[0]["name_hex"], "6c6174696e2de9ff");
        let message = sandbox
            .run_with("encode v", &[b"no\n\x1b[2J"])
            .exits(4)
            .stderr;
        assert!(
            !message.trim_end().contains(char::is_control),
            "{message:?}"
        );
    }
}

#[test]
fn a_name_can_be_both_an_object_and_a_directory() {
    for layout in LAYOUTS {
        let sandbox = Sandbox::with_file(layout, 0);
        let store = Store::open(sandbox.path("v")).unwrap();
        for name in ["t/a", "t/a/b", "t/z"] {
            store.put(name, name).unwrap();
        }
        sandbox.ok("decode v t/a -o object");
        sandbox.ok("decode v t/a/ -o directory");
        assert_eq!(sandbox.read("object"), b"t/a");
        assert_eq!(sandbox.read("directory/b"), b"t/a/b");
        sandbox
            .run("decode v t --force")
            .exits(4)
            .says("t/a: a directory is in the way");
        assert!(sandbox.has("t/a/b") && sandbox.has("t/z"));
        sandbox.ok("rm -r v t/a");
        assert_eq!(sandbox.names("v"), ["file", "t/a/b", "t/z"]);
    }
}

#[test]
fn stored_paths_never_lead_outside_the_destination() {
    for layout in LAYOUTS {
        let sandbox = Sandbox::with_file(layout, 0);
        sandbox.write("outside/kept", "mine");
        let store = Store::open(sandbox.path("v")).unwrap();
        let absolute = sandbox.path("outside/absolute").display().to_string();
        let rooted = format!("t/{absolute}");
        for name in [
            "t/../outside/up",
            "t/a/../../outside/up",
            "t/..",
            "t/nul\0",
            &rooted,
        ] {
            store.put(name, "stray").unwrap();
        }
        let link = PutOptions::new().kind(ObjectKind::Symlink);
        store
            .put_with("t/link", Source::Bytes(b"../outside"), &link)
            .unwrap();
        for name in ["t/link/through", "t/good", "../outside/single", &absolute] {
            store.put(name, "fine").unwrap();
        }
        sandbox.unchanged("outside", || {
            let report = sandbox.run("decode v t --force --json").exits(4).json();
            assert_eq!(report["failed"].as_array().unwrap().len(), 6);
            sandbox.run_with("decode v -o all", &[b""]).exits(4);
            sandbox.ok("decode v ../outside/single");
            sandbox.ok(&format!("decode v {absolute}"));
            sandbox.run("decode v t/..").exits(2).says("-o PATH");
        });
        for path in [
            "t/good",
            "t/link/through",
            "all/t/good",
            "single",
            "absolute",
        ] {
            assert_eq!(sandbox.read(path), b"fine");
        }
    }
}

#[test]
fn a_symlink_in_the_way_is_never_written_through() {
    for layout in LAYOUTS {
        let sandbox = Sandbox::new();
        for path in [
            "source/t/sub/new",
            "source/t/leaf",
            "outside/kept",
            "out/other",
        ] {
            sandbox.write(path, path);
        }
        sandbox.ok(&format!("encode v source/t --layout {layout}"));
        let links = [
            ("outside", "out/sub"),
            ("outside/kept", "out/leaf"),
            ("outside", "t"),
            ("outside/dangling", "leaf"),
        ];
        for (target, link) in links {
            symlink(sandbox.path(target), sandbox.path(link)).unwrap();
        }
        let outside = sandbox.tree("outside");
        sandbox.unchanged("", || {
            sandbox.run("decode v t -o out").exits(4);
            sandbox
                .run("decode v t --force")
                .exits(4)
                .says("symbolic link");
            sandbox.run("decode v t/leaf").exits(4).says("--force");
        });
        sandbox.ok("decode v t -o out --force");
        sandbox.ok("decode v t/leaf --force");
        assert_eq!(sandbox.tree("outside"), outside);
        assert_eq!(sandbox.tree("out/sub"), sandbox.tree("source/t/sub"));
        for leaf in ["leaf", "out/leaf"] {
            assert_eq!(sandbox.tree(leaf), sandbox.tree("source/t/leaf"));
        }
    }
}
