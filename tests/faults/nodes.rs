//! Nodes that are old, foreign, moved or unmounted.

use std::fs;

use crate::common::{Site, bytes, for_each_layout, image, restore};

#[test]
fn an_old_copy_of_a_node_is_stale_and_the_new_content_is_read() {
    let new = bytes(2, 300_000);
    Site::each_with(&bytes(1, 300_000), |site| {
        let old = image(&site.node(1));
        site.put("file", &new, 0);
        restore(&old, &site.node(1));
        let said = site.assert_reads("file", &new);
        assert!(said.contains("node 1") && said.contains("stale"), "{said}");
        assert!(site.run("verify vault", 1).contains("stale"));
        site.assert_heals();
        assert_eq!(site.shards(1).len(), 1);
    });
}

#[test]
fn an_older_version_is_not_served_when_the_newer_one_is_lost() {
    Site::each_with(&bytes(7, 300_000), |site| {
        let old = Vec::from_iter((1..=5).map(|node| image(&site.node(node))));
        site.put("file", &bytes(8, 300_000), 0);
        // Five nodes know of the new version, but have only the old one's shards.
        for (node, old) in (1..=5).zip(old) {
            fs::remove_file(&site.shards(node)[0]).unwrap();
            let mut mixed = old;
            mixed.extend(image(&site.node(node)));
            restore(&mixed, &site.node(node));
        }
        let last = site.shards(6).remove(0);
        site.run("decode vault file -o out", 3);
        site.run("repair vault", 3);
        site.run("decode vault file -o out", 3);
        assert!(last.exists());
    });
}

#[test]
fn one_node_that_is_ahead_of_five_old_copies_is_named_and_left_alone() {
    Site::each_with(b"the old content", |site| {
        let old = Vec::from_iter((1..=5).map(|node| image(&site.node(node))));
        site.put("file", b"the new content", 0);
        (1..=5).for_each(|node| restore(&old[node - 1], &site.node(node)));
        let before = image(&site.node(6));
        assert!(
            site.assert_reads("file", b"the old content")
                .contains("node 6")
        );
        assert_eq!(
            site.json("status vault", 1)["nodes"][5]["state"],
            "diverged"
        );
        site.run("repair vault", 1);
        assert!(image(&site.node(6)) == before);
    });
}

#[test]
fn what_is_deleted_with_a_node_away_stays_deleted() {
    Site::each_with(b"secret", |site| {
        site.unplug(2);
        site.run("rm vault file", 1);
        site.plug(2);
        site.run("decode vault file -o out", 4);
        assert_eq!(site.json("ls vault", 0), serde_json::json!([]));
        site.assert_heals();
        assert!((1..=6).all(|node| site.shards(node).is_empty()));
    });
}

#[test]
fn a_node_of_another_store_is_named_and_left_alone() {
    let content = bytes(3, 50_000);
    Site::each_with(&content, |site| {
        fs::write(site.path("file"), bytes(4, 50_000)).unwrap();
        site.run(&format!("encode other file --layout {}", site.layout), 0);
        let foreign = image(&site.path("other/node-1"));
        restore(&foreign, &site.node(1));
        site.assert_reads("file", &content);
        for (line, code) in [
            ("status vault", 1),
            ("repair vault", 1),
            ("repair vault --node 1", 4),
        ] {
            let said = site.run(line, code);
            assert!(
                said.contains("node-1") && said.contains("foreign"),
                "{said}"
            );
        }
        site.put("more", b"more", 1);
        assert!(image(&site.node(1)) == foreign);
    });
}

#[test]
fn a_node_that_is_there_twice_counts_once() {
    Site::each_with(b"content", |site| {
        let copy = image(&site.node(1));
        restore(&copy, &site.node(2));
        assert!(site.run("repair vault", 1).contains("duplicate"));
        assert!(image(&site.node(2)) == copy);

        site.lose([2]);
        let list = fs::read_to_string(site.path("vault/lrrc.toml")).unwrap();
        fs::write(
            site.path("vault/lrrc.toml"),
            list.replace("node-2", "node-1"),
        )
        .unwrap();
        assert!(site.run("repair vault", 1).contains("duplicate"));
        site.put("more", b"more", 1);
        assert_eq!(site.shards(1).len(), 2);
    });
}

#[test]
fn any_k_directories_decode_under_any_names() {
    let content = bytes(5, 300_000);
    Site::each_with(&content, |site| {
        site.lose(1..=site.bearable());
        let names = ["node-1", "a disk", "node-2", "zz"];
        for (node, name) in (site.bearable() + 1..=6).rev().zip(names) {
            fs::rename(site.node(node), site.path("vault").join(name)).unwrap();
        }
        site.assert_reads("file", &content);
        fs::remove_file(site.path("vault/lrrc.toml")).unwrap();
        site.assert_reads("file", &content);
        site.assert_heals();
    });
}

#[test]
fn an_empty_mount_point_is_not_written_to_until_it_is_named() {
    for_each_layout(|site| {
        let nodes: String = (1..=6).map(|disk| format!(" --node disk{disk}")).collect();
        site.run(&format!("init vault --layout {}{nodes}", site.layout), 0);
        site.put("file", b"content", 0);
        fs::remove_dir_all(site.path("disk3")).unwrap();
        fs::create_dir(site.path("disk3")).unwrap();
        site.put("more", b"more", 1);
        assert!(site.run("repair vault", 1).contains("--node 3"));
        assert_eq!(fs::read_dir(site.path("disk3")).unwrap().count(), 0);
        site.run("repair vault --node 3", 0);
        site.run("verify vault", 0);
    });
}

#[test]
fn reading_commands_write_nothing() {
    Site::each_with(&bytes(6, 300_000), |site| {
        site.lose([6]);
        site.spoil(1, 5000, 1);
        fs::remove_file(site.node(2).join("lrrc-lock")).unwrap();
        fs::remove_file(site.path("vault/lrrc.toml")).unwrap();
        let before = image(&site.path("vault"));
        for (line, code) in [("verify vault", 1), ("status vault", 1), ("ls vault", 0)] {
            site.run(line, code);
        }
        site.run("decode vault file -o out", 0);
        site.command("repair vault --dry-run").output().unwrap();
        assert!(image(&site.path("vault")) == before);
    });
}

#[test]
fn the_store_file_is_read_as_editors_save_it() {
    Site::each_with(b"content", |site| {
        // Outside the store, so that nothing but the list leads to them.
        (1..=6).for_each(|node| site.unplug(node));
        let absolute = site.path("shelf-6");
        let text = format!(
            "nodes = [\n'../shelf-2/', './../shelf-1', '~/shelf-3', '~/shelf-4//',\n' ../shelf-5 ', '{}',\n]\n",
            absolute.display()
        );
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let forms = [
            text.clone().into_bytes(),
            marked.clone().into_bytes(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ];
        for form in forms {
            fs::write(site.path("vault/lrrc.toml"), form).unwrap();
            let output = site
                .command("verify vault")
                .env("HOME", site.path(""))
                .output();
            assert!(output.as_ref().unwrap().status.success(), "{output:?}");
        }
        let flawed: [(&[u8], &str); 4] = [
            (b"nodes = ['caf\xe9']", "UTF-8"),
            (b"\nnode = ['a']", "line 2"),
            (b"nodes = ['ftp://host/a']", "ftp://"),
            (&[b'#'; 2 << 20], "larger than"),
        ];
        for (text, cause) in flawed {
            fs::write(site.path("vault/lrrc.toml"), text).unwrap();
            assert!(site.run("ls vault", 4).contains(cause), "{cause}");
        }
    });
}
