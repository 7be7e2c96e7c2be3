use std::io::{self, Read};

use disco_proto::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use fastrand::Rng;

use super::*;

type Records = Vec<(Vec<u8>, Vec<u8>)>;

/// Gives its bytes in random pieces, as a pipe may.
struct Pieces<'a>(&'a [u8], Rng);

impl Read for Pieces<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most = self.1.usize(1..12).min(buffer.len());
        self.0.read(&mut buffer[..most])
    }
}

fn options(flags: &str) -> Options {
    let (mut options, mut words) = (Options::default(), flags.split_whitespace());
    while let Some(flag) = words.next() {
        let mut word = || words.next().unwrap();
        match flag {
            "--no-header" => options.no_header = true,
            "--no-quotes" => options.no_quotes = true,
            "--drop-ttl" => options.drop_ttl = true,
            "--jsonl" => options.format = Some(Format::JsonLines),
            "--tsv" => options.format = Some(Format::Tsv),
            "--key-column" => options.key_column = word().parse().ok(),
            "--value-column" => options.value_column = word().parse().ok(),
            "--delimiter" => options.separator = word().parse().ok(),
            "--encoding" => options.encoding = word().parse().ok(),
            "--skip-lines" => options.skip_lines = word().parse().unwrap(),
            _ => panic!("{flag}"),
        }
    }
    options
}

/// The records before any error, and the error.
fn attempt(input: impl Read, flags: &str) -> (Records, Option<String>) {
    let mut records = Vec::new();
    let result = read(input, &options(flags), &mut |key, value, _| {
        records.push((key.to_vec(), value.to_vec()));
        Ok(())
    });
    assert!(matches!(result, Ok(_) | Err(Error::Refused(_))), "{result:?}");
    (records, result.err().map(|error| error.to_string()))
}

#[track_caller]
fn reads(input: impl AsRef<[u8]>, flags: &str, expected: &[(&str, &str)]) {
    let expected = expected.iter().map(|&(key, value)| (key.into(), value.into())).collect();
    assert_eq!(attempt(input.as_ref(), flags), (expected, None));
}

#[track_caller]
fn refuses(input: impl AsRef<[u8]>, flags: &str, words: &[&str]) {
    let message = attempt(input.as_ref(), flags).1.expect("it was accepted");
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

fn random_text(random: &mut Rng, shortest: usize) -> String {
    let pieces =
        ["a", "007", "1,5", " ", "\"", ",", ";", "\t", "|", "\n", "\r\n", "\r", "é", "ñ", "\\", "{", "1e3"];
    (0..random.usize(shortest..6)).map(|_| random.choice(pieces).unwrap()).collect()
}

fn encode(text: &str, random: &mut Rng) -> Vec<u8> {
    let marked = if random.bool() { format!("\u{feff}{text}") } else { text.to_owned() };
    match random.u8(..4) {
        0 => marked.into(),
        1 => marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        2 => marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        _ => encoding_rs::WINDOWS_1252.encode(text).0.into(),
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut saved = Vec::new();
    flate2::read::GzEncoder::new(bytes, flate2::Compression::fast()).read_to_end(&mut saved).unwrap();
    saved
}

#[test]
fn a_table_gives_the_same_records_however_it_is_saved() {
    for seed in 0..1_500 {
        let mut random = Rng::with_seed(seed);
        let separator = *random.choice(b",;\t|").unwrap();
        let (ending, terminator) = random
            .choice([
                ("\n", csv::Terminator::Any(b'\n')),
                ("\r", csv::Terminator::Any(b'\r')),
                ("\r\n", csv::Terminator::CRLF),
            ])
            .unwrap();
        let declared = format!("sep={}{ending}", char::from(separator));
        let above = [
            "",
            ending,
            &declared,
            &format!("Users, \"all\" of them{ending}{ending}"),
            &format!("Title{ending}"),
        ];
        let mut writer = csv::WriterBuilder::new()
            .delimiter(separator)
            .terminator(terminator)
            .quote_style(if random.bool() { csv::QuoteStyle::Always } else { csv::QuoteStyle::Necessary })
            .from_writer(random.choice(above).unwrap().as_bytes().to_vec());
        let mut order = [0, 1, 2];
        random.shuffle(&mut order);
        let mut write = |cells: [&str; 3]| writer.write_record(order.map(|index| cells[index])).unwrap();
        write(random.choice([["key", "value", "note"], ["KEY", " Value ", "keys"]]).unwrap());
        let mut expected = Records::new();
        for _ in 0..random.u8(..6) {
            let [key, value, note] = [1, 0, 0].map(|shortest| random_text(&mut random, shortest));
            write([&key, &value, &note]);
            if random.u8(..4) == 0 {
                write(["", "", ""]);
            }
            expected.push((key.into(), value.into()));
        }
        let text = String::from_utf8(writer.into_inner().unwrap()).unwrap();
        let text = if random.bool() { text.strip_suffix(ending).unwrap() } else { &text };
        let saved = encode(text, &mut random);
        let saved = if seed % 8 == 0 { gzip(&saved) } else { saved };
        assert_eq!(attempt(Pieces(&saved, random), ""), (expected, None), "seed {seed}: {text:?}");
    }
}

#[test]
fn json_lines_keep_any_bytes_however_they_are_saved() {
    for seed in 0..1_500 {
        let mut random = Rng::with_seed(seed);
        let (mut text, mut expected) = (Vec::new(), Records::new());
        for _ in 0..random.u8(..6) {
            let [key, value] = [1, 0].map(|shortest| {
                let mut bytes = random_text(&mut random, shortest).into_bytes();
                bytes.extend(
                    (0..random.u8(..3)).map(|_| if random.bool() { random.u8(..0x80) } else { 0xff }),
                );
                bytes
            });
            text.extend(random.choice(["", "", "\n", "  \n"]).unwrap().bytes());
            let version = random.u64(..).into();
            json_lines::Entry { key: &key, value: Some(&value), version, ttl: None }
                .write_line(&mut text)
                .unwrap();
            expected.push((key, value));
        }
        let text =
            String::from_utf8(text).unwrap().replace('\n', random.choice(["\n", "\r\n", "\r"]).unwrap());
        let saved = encode(&text, &mut random);
        assert_eq!(attempt(Pieces(&saved, random), ""), (expected, None), "seed {seed}: {text:?}");
    }
}

#[test]
fn damaged_input_is_read_the_same_in_any_pieces() {
    let samples = [
        "t\n\nkey;value\r\n\"é\n\"\"\";1,5\nb;\n",
        "{\"key\":\"é\",\"value_base64\":\"/w==\"}\n{}",
        "a,b\nc,\"d\"\n",
    ];
    for seed in 0..3_000 {
        let mut random = Rng::with_seed(seed);
        let mut bytes = encode(random.choice(samples).unwrap(), &mut random);
        for _ in 0..random.u8(..4) {
            let at = random.usize(..bytes.len());
            match random.u8(..3) {
                0 => bytes[at] = random.u8(..),
                1 => bytes.insert(at, *random.choice(b"\",;\r\n\0\xc3").unwrap()),
                _ => drop(bytes.remove(at)),
            }
        }
        let flags = random
            .choice(["", "", "--no-header", "--skip-lines 1", "--key-column 2 --value-column 1"])
            .unwrap();
        assert_eq!(attempt(Pieces(&bytes, random), flags), attempt(&bytes[..], flags), "seed {seed}");
    }
}

#[test]
fn cells_are_never_retyped_or_trimmed() {
    let expected =
        [("007", " 1.50 "), (" ", ""), ("=A1", "TRUE"), ("#c", "{\"a\": 5\"}"), ("NULL", "a\r\nb")];
    reads("key,value\n007, 1.50 \n ,\n=A1,TRUE\n#c,{\"a\": 5\"}\nNULL,\"a\r\nb\"\n\x1a", "", &expected);
    reads("key\tvalue\n\"a\" b\t\"c\n", "--no-quotes", &[("\"a\" b", "\"c")]);
}

#[test]
fn the_shape_tells_what_was_assumed() {
    let shape = |input: &[u8]| read(input, &Options::default(), &mut |_, _, _| Ok(())).unwrap();
    assert_eq!(shape("key,value\né,1".as_bytes()), Shape { format: "CSV", ..Shape::default() });
    let encoding = Some("windows-1252");
    let assumed = Shape {
        format: "TSV",
        encoding,
        guessed_encoding: true,
        titles: 2,
        padded: true,
        presumed_header: None,
    };
    assert_eq!(shape(b"Title\nDate:\tMonday\nkey\t value\n\xe9\t 1"), assumed);
}

#[test]
fn a_row_that_only_its_place_makes_the_header_is_told() {
    let presumed = |flags| {
        read(&b"Title\na,1\nb,2\n"[..], &options(flags), &mut |_, _, _| Ok(())).unwrap().presumed_header
    };
    assert_eq!(presumed("--key-column 1 --value-column 2"), Some((2, "\"a\"".to_owned())));
    assert_eq!(presumed("--key-column a --value-column 2"), None);
    assert_eq!(presumed("--key-column 1 --value-column 2 --no-header --skip-lines 1"), None);
}

#[test]
fn the_marks_of_joined_files_are_no_part_of_a_key() {
    let joined = "\u{feff}a,1\r\n\u{feff}\"b\",2\r\n\u{feff}\r\n\u{feff}c,3\r\n\"\u{feff}d\",4";
    reads(joined, "--no-header", &[("a", "1"), ("b", "2"), ("c", "3"), ("\u{feff}d", "4")]);
    let quoted = "\u{feff}\"key\",\"value\"\r\n\"a\",\"1\"\r\n";
    refuses(quoted.repeat(2), "", &["line 3", "header comes again"]);
}

#[test]
fn a_decimal_comma_stays_in_its_cell() {
    reads("key;value\na;1,5\n", "", &[("a", "1,5")]);
    reads("a;1,5\nb;2,25\n", "--no-header", &[("a", "1,5"), ("b", "2,25")]);
    reads("\"sep=;\"\r\na,b;c,d\r\n", "--no-header", &[("a,b", "c,d")]);
    refuses("key,value\na,1,5\n", "", &["line 2", "3 cells, not 2"]);
    refuses("a;1,5\nb;2,5;x\n", "--no-header", &["line 2", "3 cells, not 2"]);
}

#[test]
fn columns_are_chosen_by_name_or_number() {
    let table = "Prices;;\nid;Größe;PRICE\n1;x;9\n";
    reads(table, "--key-column GRÖßE --value-column price", &[("x", "9")]);
    reads(table, "--key-column 3 --value-column 1", &[("9", "1")]);
    reads(table, "--key-column 1 --value-column price", &[("1", "9")]);
    reads(table, "--skip-lines 2 --no-header --key-column 2 --value-column 1", &[("x", "1")]);
    reads("{0-1},value\n", "--no-header", &[("{0-1}", "value")]);
    reads("|,;\n", "--no-header --delimiter ,", &[("|", ";")]);
    reads("a,b\tc\n", "--no-header --tsv", &[("a,b", "c")]);
    reads("key,value\n", "", &[]);
    reads("\u{feff}\r\n", "--no-header", &[]);
}

#[test]
fn a_doubt_names_its_cause_and_the_flag() {
    refuses("id,name\n1,a\n", "", &["line 1", "id,name", "--key-column", "--no-header"]);
    refuses(r#"[{"id":"a","name":"x"}]"#, "--key-column id --value-column name", &["is JSON", "jq"]);
    refuses(r#"{"data":[]}"#, "", &["no string in \"key\"", "jq"]);
    refuses("key,Key,value\n", "", &["columns 1 and 2", "--key-column"]);
    refuses("a,b;c\nd,e;f\n", "--no-header", &["','", "';'", "--delimiter"]);
    refuses("a b\n", "--no-header", &["one cell", "--delimiter"]);
    refuses("a,b,c\n", "--no-header", &["line 1", "--value-column"]);
    refuses("a,1\nkey,value\nz,2\n", "", &["line 1", "--skip-lines 1"]);
    refuses("key,value\na,1\n\u{feff}key,value\n", "", &["line 3", "header comes again"]);
    refuses("a,1\nb,\nkey,value\n", "", &["line 1", "looks like a record"]);
    refuses("// note\n\n{\"key\":\"a\",\"value\":\"\"}", "", &["// note", "--skip-lines 2"]);
    refuses("Title\n[\n  {\"key\":\"a\",\"value\":\"\"}\n]", "", &["Title", "--skip-lines 1"]);
    refuses("[{\"key\":\"a\",\"value\":\"\"},\n", "", &["line 1", "never closed"]);
}

#[test]
fn a_file_of_another_format_is_named_with_what_to_do() {
    let bolt = [&[0; 8][..], &[4, 0, 0, 0, 0, 0, 0, 0, 0xed, 0xda, 0x0c, 0xed, 2, 0, 0, 0, 0x81]].concat();
    for (file, words) in [
        (&b"REDIS0010\xfa\x09redis-ver\x067.0.15\x81"[..], ["a Redis dump", "redis-server"]),
        (b"VALKEY080\xfa\x0avalkey-ver\x81", ["a Redis dump", "no format that DISCO reads"]),
        (&bolt, ["an etcd snapshot", "import etcd://"]),
        (b"SQLite format 3\0\x10\0\x81", ["SQLite", "-csv"]),
        (b"PK\x03\x04", ["workbook", "CSV"]),
        (b"\x7fELF\x02\x01\x01\0\0\x81", ["binary data", "JSON Lines or CSV"]),
        (b"a name that fills the head of a tar\0\0\0", ["binary data", "JSON Lines or CSV"]),
    ] {
        for saved in [file.to_vec(), gzip(file)] {
            refuses(&saved, "", &words);
            assert!(!attempt(&saved[..], "").1.unwrap().contains("--encoding"));
        }
    }
    reads("REDIS0010,a key like any other\n", "--no-header", &[("REDIS0010", "a key like any other")]);
}

#[test]
fn damaged_gzip_is_refused() {
    let mut saved = gzip(b"key,value\na,a value that fills the head\n");
    (2..saved.len()).for_each(|cut| refuses(&saved[..cut], "", &["gzip data is damaged or cut short"]));
    let checksum = saved.len() - 8;
    saved[checksum] ^= 1;
    refuses(saved, "", &["gzip data is damaged"]);
}

#[test]
fn json_may_be_an_array_or_indented() {
    for seed in 0..500 {
        let mut random = Rng::with_seed(seed);
        let pairs: Vec<_> =
            (0..random.u8(..4)).map(|_| [1, 0].map(|least| random_text(&mut random, least))).collect();
        let objects: Vec<_> = pairs
            .iter()
            .map(|[key, value]| serde_json::json!({"key": key, "more": [{}], "value": value}))
            .collect();
        let text = match random.u8(..3) {
            0 => objects.iter().map(|object| format!("{object:#}\n")).collect(),
            1 => serde_json::to_string_pretty(&objects).unwrap(),
            _ => serde_json::to_string(&objects).unwrap(),
        };
        let saved = encode(&text.replace('\n', random.choice(["\n", "\r\n", "\r"]).unwrap()), &mut random);
        let saved = if random.bool() { gzip(&saved) } else { saved };
        let expected = pairs.into_iter().map(|[key, value]| (key.into(), value.into())).collect();
        assert_eq!(attempt(Pieces(&saved, random), ""), (expected, None), "seed {seed}: {text:?}");
    }
}

#[test]
fn a_bad_record_names_its_line() {
    let above = "Title\r\n\r\nkey,value\r\na,\"1\r\n2\"\r\n";
    for (row, cause) in [
        ("b", "1 of 2"),
        (",v", "key is empty"),
        ("b,\"v\nc,w\n", "never closed"),
        ("b,\"v\"w", "--no-quotes"),
    ] {
        refuses(format!("{above}{row}"), "", &["line 6:", cause]);
    }
    for (line, cause) in [
        (r#"{"key":"b"}"#, "\"value\""),
        (r#"{"key":"b","value":null}"#, "\"value\""),
        (r#"{"key":7,"value":""}"#, "a string"),
        (r#"{"key":"b","key":"c","value":""}"#, "given twice"),
        (r#"{"key":"b","key_base64":"Yg==","value":""}"#, "both"),
        (r#"{"key":"b","value_base64":"*"}"#, "not base64"),
        (r#"{"key":"\ud800","value":""}"#, "escape"),
        (r#"{"key":"b","value":"cut"#, "cut short"),
        (r#"["b","b","c","c"]"#, "a record that begins with {"),
    ] {
        refuses(format!("{{\"key\":\"a\",\"value\":\"\"}}\n\n{line}"), "", &["line 3:", cause]);
    }
    refuses("key,value\n", "--jsonl", &["line 1:", "a record that begins with {"]);
}

#[test]
fn a_late_byte_never_mixes_encodings() {
    let filler = "k,v\n".repeat(SAMPLE_BYTES / 2);
    let file =
        |early: &[u8], late: &[u8]| [b"key,value\n", early, b",1\n", filler.as_bytes(), late, b",2"].concat();
    let line = format!("line {}:", SAMPLE_BYTES / 2 + 3);
    assert_eq!(attempt(&file(b"a", b"caf\xe9 \x80")[..], "").0.pop().unwrap().0, "café €".as_bytes());
    refuses(file("é".as_bytes(), b"\xe9"), "", &[&line, "0xE9", "--encoding"]);
    refuses(file(b"\xe9", "é".as_bytes()), "", &[&line, "UTF-8", "--encoding"]);
    refuses(b"\xef\xbb\xbfkey,value\n\xe9,1", "", &["line 2:", "UTF-8"]);
    refuses(b"key,value\n\x81,1", "", &["line 2:", "--encoding"]);
    reads(b"key,value\n\xe4\xe0,1", "--encoding windows-1251", &[("да", "1")]);
}

#[test]
fn sizes_are_limited_even_in_endless_input() {
    let (key, value) = ("k".repeat(MAX_KEY_BYTES), "v".repeat(MAX_VALUE_BYTES));
    reads(format!("{key},\"\n{}\"", &value[1..]), "--no-header", &[(&key, &format!("\n{}", &value[1..]))]);
    refuses(format!("key,value\n{key}k,"), "", &["line 2:", "limit of 8192"]);
    refuses(format!("{{\"key\":\"k\",\"value\":\"{value}v\"}}"), "", &["line 1:", "limit of 2097152"]);
    refuses(format!("key,value\nk{}", ",".repeat(20_000)), "", &["line 2:", "16384 cells"]);
    let endless_line = attempt(b"key,value\n".chain(io::repeat(b'x')), "").1.unwrap();
    assert!(endless_line.starts_with("line 2: the record is longer than 16 MiB"), "{endless_line}");
    refuses(
        format!("key,value\nk,\"{}", format!("{value}\n").repeat(9)),
        "",
        &["line 2:", "row is longer than 16 MiB"],
    );
}

#[test]
fn lifetimes_are_read_from_a_field_or_a_column() {
    let lifetimes = |input: &str, flags| {
        let mut found = Vec::new();
        let mut sink = |_: &[u8], _: &[u8], ttl: Option<std::time::Duration>| {
            found.push(ttl.map(|ttl| ttl.as_millis()));
            Ok(())
        };
        read(input.as_bytes(), &options(flags), &mut sink).unwrap();
        found
    };
    let object = |ttl: &str| format!("{{\"key\":\"k\",\"value\":\"v\",\"ttl_ms\":{ttl}}}\n");
    let json = ["1500", "1.5e3", "\"1500\"", "null"].map(object).concat().replacen("ttl_ms", "ttlMs", 1);
    let table = "key;TTL (ms) ;value\na;1500;v\nb;1500.0;v\nc; 1500,00 ;v\nd;;v\n";
    for input in [&json, table] {
        assert_eq!(lifetimes(input, ""), [Some(1500), Some(1500), Some(1500), None]);
        assert_eq!(lifetimes(input, "--drop-ttl"), [None; 4]);
    }
    assert_eq!(lifetimes("key,ttl_ms\na,7\n", "--value-column ttl_ms"), [None]);

    for bad in ["0", "-1", "1.5", "\"10s\"", "true", "[1]", "315360000001", "1e30"] {
        refuses(object("1") + &object(bad), "", &["line 2: ttl_ms is", bad.trim_matches('"'), "--drop-ttl"]);
        reads(object(bad), "--drop-ttl", &[("k", "v")]);
    }
    for bad in ["1.000", "1,000", "6E+04", "never"] {
        refuses(format!("key;value;ttl_ms\nk;v;{bad}\n"), "", &["line 2", bad, "milliseconds"]);
    }
    refuses("key,value,ttl_ms,ttl_ms\nk,v,1,2\n", "", &["line 1", "several columns"]);
}
