//! Compiles the protocol with `protox`, so that nobody needs `protoc`.

use protox::prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=disco");
    let files = ["v1/kv", "v1/usage", "internal/peer", "internal/report"];
    let descriptors = protox::compile(files.map(|file| format!("disco/{file}.proto")), ["."])?;
    let out = std::path::PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    // Boxed, since every call is as large as the largest kind.
    let rare = ".disco.v1.Call.operation.delete_piece";
    tonic_prost_build::configure().bytes(".").boxed(rare).compile_fds(descriptors)?;
    Ok(())
}
