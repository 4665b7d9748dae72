// SPDX-License-Identifier: GPL-2.0

//! `simplefs manual`.

use crate::sandbox::Sandbox;

#[test]
fn every_option_is_in_its_page_and_its_completions() {
    let sandbox = Sandbox::new();
    sandbox.run("simplefs manual share");
    for command in ["mkfs.simplefs", "fsck.simplefs", "simplefs fuse", "simplefs snapshot list"] {
        let program = command.split(' ').next().unwrap();
        let page =
            sandbox.run(&format!(r"tr -d '\\' <share/man/man8/{}.8", command.replace(' ', "-")));
        let zsh = sandbox.run(&format!("cat share/zsh/site-functions/_{program}"));
        let fish = sandbox.run(&format!("cat share/fish/vendor_completions.d/{program}.fish"));
        let bash = sandbox.run(&format!(
            r#"set +e; . share/bash-completion/completions/{program}
            read -r -a spec < <(complete -p {program})
            COMP_WORDS=({command} --); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
            "${{spec[-2]}}" {program} -- "${{COMP_WORDS[-2]}}"; echo "${{COMPREPLY[@]}}""#
        ));
        let options = sandbox.run(&format!("{command} -h | grep -oP '^ +(-., )?\\K--[a-z-]+'"));
        assert!(options.lines().count() > 1);
        for option in options.lines() {
            assert!(
                [&page, &zsh, &bash].iter().all(|text| text.contains(option)),
                "{command} {option}: {bash}"
            );
            assert!(fish.contains(&format!("-l {}", &option[2..])), "{command} {option}");
        }
    }
    sandbox.refused("touch file && simplefs manual file", "file/man");
}

#[test]
fn the_filesystem_page_has_every_mount_option() {
    let page = include_str!("../../../../docs/simplefs.5");
    let (_, options) = page.split_once(".SH MOUNT OPTIONS").unwrap();
    let parser = include_str!("../../../../src/fs/options.rs");
    let keys =
        Vec::from_iter(parser.split("b\"").skip(1).filter_map(|rest| rest.split('"').next()));
    assert!(keys.contains(&"commit"));
    for key in keys {
        assert!(options.lines().any(|line| line.starts_with(".B") && line.contains(key)), "{key}");
    }
}
