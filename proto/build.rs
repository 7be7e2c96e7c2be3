//! Compiles the protocol with `protox`, so that nobody needs `protoc`.

use protox::prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=disco");
    let descriptors = protox::compile(["disco/v1/kv.proto", "disco/internal/peer.proto"], ["."])?;
    let out = std::path::PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    // Boxed, since every call is as large as the largest kind.
    let rare = ".disco.v1.Call.operation.delete_piece";
    tonic_prost_build::configure().bytes(".").boxed(rare).compile_fds(descriptors)?;
    Ok(())
}
