// SPDX-License-Identifier: GPL-2.0

//! Shows names, which are arbitrary bytes, as harmless text.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Writes `\` as `\\`, and each byte of a control character or of invalid UTF-8 as `\xNN`.
///
/// Different names stay different, and `printf %b` gives the bytes back.
pub fn escape(name: &[u8]) -> String {
    let mut text = String::with_capacity(name.len());
    for chunk in name.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character == '\\' {
                text.push_str(r"\\");
            } else if steers_display(character) {
                push_hex(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(character);
            }
        }
        push_hex(&mut text, chunk.invalid());
    }
    text
}

/// [`escape`] for a path of the host.
pub fn escape_path(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// Controls, line separators, direction marks, and the two characters that XML forbids.
fn steers_display(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}')
        || matches!(character, '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
}

fn push_hex(text: &mut String, bytes: &[u8]) {
    for byte in bytes {
        // Writing to a string cannot fail.
        let _ = write!(text, r"\x{byte:02x}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leaves_text_and_escapes_the_rest() {
        assert_eq!(escape("naïve 文件.txt".as_bytes()), "naïve 文件.txt");
        assert_eq!(escape(b"a\n\x1b[2J\xff\\x41"), r"a\x0a\x1b[2J\xff\\x41");
        assert_eq!(escape("\u{9b}\u{202e}".as_bytes()), r"\xc2\x9b\xe2\x80\xae");
    }
}
