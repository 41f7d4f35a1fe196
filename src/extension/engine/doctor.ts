import { formatBytes, plural } from "../../core/humanize";
import type { Services } from "../services";
import { pick } from "../ui/pick";

/** Lists the devices with what is wrong with each. Choosing one that works makes it the setting. */
export function registerDoctor({ commands, engine, settings, log }: Services): void {
  commands.register("sparselens.doctor", async () => {
    const choices = engine.ask("doctor", {}).then((diagnosis) => {
      log.info(`Devices: ${JSON.stringify(diagnosis)}`);
      const { auto, devices, cores, memoryBytes } = diagnosis;
      return [
        ...(auto ? [{ label: "$(sparkle) auto", description: `uses ${auto.device}`, value: "auto" }] : []),
        ...devices.map(({ device, available, problem, fix }) => ({
          label: `$(${available ? "pass" : "circle-slash"}) ${device}`,
          description:
            device === "cpu" && available ? `${plural(cores, "core")}, ${formatBytes(memoryBytes)}` : problem,
          detail: fix,
          value: available ? device : undefined,
        })),
      ].map((choice) => ({ ...choice, picked: choice.value === (settings.resources().device ?? "auto") }));
    });
    await settings.setDevice(
      await pick({ title: "SparseLens Devices", placeholder: "Choose where models run", choices }),
    );
  });
}
