// Starts `epiloom lsp` for .epi files.
const { workspace } = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

exports.activate = () => {
  const settings = workspace.getConfiguration("epiloom");
  client = new LanguageClient(
    "epiloom",
    "Epiloom",
    { command: settings.get("command"), args: ["lsp"] },
    {
      documentSelector: [{ language: "epi" }],
      initializationOptions: { data: settings.get("data") },
      synchronize: { fileEvents: workspace.createFileSystemWatcher("**/*.{epi,csv,xlsx}") },
    },
  );
  return client.start();
};

exports.deactivate = () => client?.stop();
