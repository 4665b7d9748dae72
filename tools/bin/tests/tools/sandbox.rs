// SPDX-License-Identifier: GPL-2.0

//! A temporary directory to run the tools in.

use serde_json::Value;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Output};
use tempfile::TempDir;

pub const UUID: &str = "01234567-89ab-4def-8123-456789abcdef";
const NOBODY: u32 = 65534;
const TOOLS: [(&str, &str); 3] = [
    ("fsck.simplefs", env!("CARGO_BIN_EXE_fsck-simplefs")),
    ("mkfs.simplefs", env!("CARGO_BIN_EXE_mkfs-simplefs")),
    ("simplefs", env!("CARGO_BIN_EXE_simplefs")),
];

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

pub struct Sandbox {
    directory: TempDir,
    as_nobody: bool,
}

impl Sandbox {
    pub fn new() -> Self {
        let sandbox = Self { directory: TempDir::new().unwrap(), as_nobody: false };
        fs::create_dir(sandbox.path("bin")).unwrap();
        for (name, built) in TOOLS {
            std::os::unix::fs::symlink(built, sandbox.path("bin").join(name)).unwrap();
        }
        sandbox
    }

    /// Runs all further commands without root's powers.
    pub fn drop_privileges(&mut self) {
        // The build directory may be closed to other users.
        self.run("for tool in bin/*; do cp --remove-destination $(readlink $tool) $tool; done");
        fs::set_permissions(self.path(""), Permissions::from_mode(0o777)).unwrap();
        self.as_nobody = is_root();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    fn output(&self, script: &str) -> Output {
        let path = format!("{}:/usr/sbin:/usr/bin:/sbin:/bin", self.path("bin").display());
        let mut shell = Command::new("bash");
        shell.args(["-e", "-o", "pipefail", "-c", script]).current_dir(self.path(""));
        shell.env_clear().env("PATH", path).env("TZ", "UTC");
        if self.as_nobody {
            shell.uid(NOBODY).gid(NOBODY);
        }
        shell.output().unwrap()
    }

    /// Runs a shell script that must succeed, and returns its output.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let output = self.output(script);
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn json(&self, script: &str) -> Value {
        serde_json::from_str(&self.run(script)).unwrap()
    }

    /// A number from `simplefs info`.
    #[track_caller]
    pub fn info(&self, image: &str, field: &str) -> u64 {
        self.json(&format!("simplefs info --json {image}"))[field].as_u64().unwrap()
    }

    /// Runs a script that must fail in an orderly way and say `reason`. Returns all that it said.
    #[track_caller]
    pub fn refused(&self, script: &str, reason: &str) -> String {
        let output = self.output(script);
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(matches!(output.status.code(), Some(1 | 2)), "{script}: {}: {said}", output.status);
        assert!(said.contains(reason), "{script}: expected {reason:?} in: {said}");
        said
    }

    /// As [`Sandbox::refused`], and the file `kept` must not change.
    #[track_caller]
    pub fn refused_harmlessly(&self, script: &str, reason: &str, kept: &str) -> String {
        let before = self.read(kept);
        let said = self.refused(script, reason);
        assert!(self.read(kept) == before, "{script} changed {kept}");
        said
    }

    /// Has fsck confirm that an image is sound.
    #[track_caller]
    pub fn check(&self, image: &str) {
        self.run(&format!("fsck.simplefs -n -f {image} >&2"));
    }
}

/// Bytes that do not repeat or compress.
pub fn noise(length: usize, seed: u64) -> Vec<u8> {
    let mut state = seed;
    let mut next = || {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 56) as u8
    };
    (0..length).map(|_| next()).collect()
}
